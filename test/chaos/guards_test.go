package chaos

const (
	endToEnd     = "./test/e2e"
	journalTests = "./internal/journal"
)

var mutants = append(slotMutants, []mutant{
	{
		"no wait for the journal", "internal/journal/journal.go",
		"	if p == (index.Point{}) {", "	if name != state.SystemNamespace || p == (index.Point{}) {",
		byChaos("empty-redis,fail-over,promote-early", lost, moved),
	},
	{
		"no check of the identity of Redis", "index/fence.lua",
		"identity() ~= server or ", "",
		byTest(endToEnd, "TestAFrontendThatMissedTheLastCommits"),
	},
	{
		"no memory of the last commit", "index/commit.lua",
		"if serial == lastSerial then return sub(last, 9) end", "",
		byChaos("lose-replies", doubled),
	},
	{
		"no tally of the keys", "index/fence.lua",
		" or tally() ~= stored[8]) then", ") then",
		byChaos("lose-key,lose-member", lost, moved, unexpected),
	},
	{
		"no objection to a second deployment", "internal/journal/holder.go",
		`j.tenure.rival, h.Challenger, h.Objections = h.Challenger, "", h.Objections+1`, "",
		byChaos("second-deployment", unrefused),
	},
	{
		"no way through a full Redis", "index/commit.lua",
		"if flagged('f') then evenIfFull() end", "",
		byChaos("full-redis", stuck),
	},
	{
		"no use of the clock of Redis", "internal/clock/clock.go",
		"&anchor{taken, ofIndex, ofIndex, ofIndex}", "&anchor{taken, own, own, own}",
		byChaos("clock-ahead", lost, wrongRead, unexpected),
	},
	{
		"no check against the clock of the store", "internal/clock/clock.go",
		"both[0], both[1]", "ofIndex, both[1]",
		byTest(endToEnd, "TestNothingExpiresWhileRedisAndTheStoreDisagree"),
	},
	{
		"no check of the token of the history", "index/fence.lua",
		"ARGV[1] ~= history .. token", "string.match(ARGV[1], '%d+') ~= history",
		byTest(endToEnd, "TestARedisAddressThatLeadsElsewhere/another"),
	},
	{
		"no check of the claim of the history", "internal/journal/history.go",
		`case others && claim != "":`, `case others && false:`,
		byTest(endToEnd, "TestARedisAddressThatLeadsElsewhere/a_copy"),
	},
	{
		"no notice of a lost key of a writer", "index/commit.lua",
		"if lastSerial < answered or lastSerial == 0 and flagged('r') then", "if false then",
		byTest(endToEnd, "TestACommitIsNotDoubledWhenItsWritersKeyIsLost"),
	},
	{
		"no checksum of an extent", "index/checksum.go",
		"!= extentChecksum(stored[:end]) {", "!= extentChecksum(stored[:end]) && false {",
		byTest(endToEnd, "TestDamageInTheIndexFileIsAnErrorThatNamesIt/locator"),
	},
	{
		"no checksum of a value", "index/checksum.go",
		"!= valueChecksum(key, stored[:end]) {", "!= valueChecksum(key, stored[:end]) && false {",
		byTest(journalTests, "TestACheckpointDoesNotCarryDamageIntoTheBucket"),
	},
	{
		"no checksum of a log in a commit", "index/commit.lua",
		"if current[key] == '' or sum ==", "if true or sum ==",
		byTest(endToEnd, "TestEachPartOfTheIndexIsRebuilt"),
	},
	{
		"no look for the extents of a log without state", "index/commit.lua",
		"if current[key] == '' and fenced and", "if false and",
		byTest(endToEnd, "TestEachPartOfTheIndexIsRebuilt"),
	},
	{
		"no witness of the last write", "index/commit.lua",
		"witness = dirty[dirtyCount] or witness", "",
		byTest(endToEnd, "TestEachPartOfTheIndexIsRebuilt"),
	},
	{
		"no memory of a replica", "internal/journal/ack.go",
		"trusted = !replicated && err == nil", "trusted = replicated || err == nil",
		byTest(endToEnd, "TestAReplicaThatIsPromotedEarlyLosesNothing/express"),
	},
	{
		"no limit on orphans", "internal/upkeep/orphans.go",
		"\t\torphans = nil\n", "",
		byTest(endToEnd, "TestOrphansAreDeletedOnlyWhileTheyAreFew/embedded"),
	},
	{
		"no proof that Redis is at the head of the journal", "internal/journal/mend.go",
		"n.saw(index.Fence{History: f.History, Seen: l.last}, 0)", "",
		byTest(journalTests, "TestAFoldFindsARedisThatWentBackUnnoticed"),
	},
	{
		"no checkpoint over a hole", "internal/journal/checkpoint.go",
		"if wanted || flawed {", "if wanted || flawed && false {",
		byTest(endToEnd, "TestUpkeepMendsTheJournalFromAWholeRedis"),
	},
	{
		"no trust in a whole Redis", "internal/journal/recover.go",
		"if r.journalFlaw != nil && !whole {", "if r.journalFlaw != nil {",
		byTest(journalTests, "TestARedisAheadOfADamagedBucketIsNotDestroyed"),
	},
	{
		"no second copy of a start", "internal/journal/history.go",
		"[]string{kindStart, kindStartCopy}", "[]string{kindStart}",
		byTest(journalTests, "TestAHistoryCountsThoughOneCopyOfItsStartIsLost"),
	},
	{
		"no last shipment before a reload", "internal/journal/recover.go",
		"\tif len(r.unshipped) > 0 {", "\tif false {",
		byTest(endToEnd, "TestAnUpgradeTakesWhicheverOfRedisAndTheJournalIsWhole/both"),
	},
	{
		"no bar to version 1", "internal/journal/deployment.go",
		`upgraded = " (upgraded to version 2)"`, `upgraded = ""`,
		byTest(endToEnd, "TestAFrontendOfVersion1ThatIsLeftRunningHarmsNothing"),
	},
	{
		"no stamp of the index file", "internal/datadir/datadir.go",
		"case s.Commits < last.Commits:", "case false:",
		byTest(endToEnd, "TestAnIndexFileThatDoesNotFitStopsTheStart"),
	},
	{
		"no keeping of what a repair could not place", "internal/upkeep/orphans.go",
		"sw.kept[id] || ", "",
		byTest(endToEnd, "TestRepairGoesRoundAHole"),
	},
	{
		"no move of a tail that is in doubt", "internal/repair/streams.go",
		"end = max(end, l.Next+left, least)", "",
		byTest(endToEnd, "TestRepairGivesNoPositionTwice/middle"),
	},
	{
		"no doubt of a release after a hole", "internal/repair/remains.go",
		"r.holes == nil || id.Time().Before(r.horizon)", "true",
		byTest(endToEnd, "TestRepairLooksIntoASegmentThatWasReleased"),
	},
	{
		"no jump past an earlier repair", "internal/repair/streams.go",
		"least = beyondEarlierRepairs(m.Now)", "",
		byTest(endToEnd, "TestRepairPutsCompactedRecordsBack"),
	},
	{
		"no mark of a commit that the journal has lost", "internal/journal/lineage.go",
		"m.name.reached())", "0)",
		byTest(endToEnd, "TestALossThatOnlyAFrontendKnowsOf"),
	},
	{
		"no look for the newest member of a set", "index/fence.lua",
		"return #redis.pcall('ZRANGEBYLEX', key, '[' .. member, '[' .. member) end", "return 0 end",
		byTest(endToEnd, "TestAKeyFromAnOlderCopy/extents"),
	},
	{
		"no look at the name of the index file", "index/embedded_file.go",
		"\t\treturn ErrMoved\n", "\t\treturn nil\n",
		byTest(endToEnd, "TestAnIndexFileThatIsTakenFromARunningServer"),
	},
	{
		"no look at the origin of the open index file", "index/embedded_file.go",
		"found != e.survey.Origin {", "found != e.survey.Origin && false {",
		byTest(endToEnd, "TestAnOlderIndexFileCopiedOver"),
	},
	{
		"no comparison of a backup with its source", "internal/backup/backup.go",
		"m, c.checkNoWorse)", "m, nil)",
		byTest(endToEnd, "TestABackupDoesNotFollow/the_newest"),
	},
}...)
