package chaos

const simulation = "TestSimulatedSchedules"

// slotMutants lack a guard of the journal's slots, or of the answers that wait for them.
var slotMutants = []mutant{
	{
		"no condition on a slot", "internal/journal/slot.go",
		"put = n.store.Create", "put = n.store.Put",
		byTest(journalTests, simulation),
	},
	{
		"no comparison with the slot that was there", "internal/journal/slot.go",
		"err = n.compareSlot(ctx, name, slot)", "err = nil",
		byTest(journalTests, simulation),
	},
	{
		"no fence after a slot without a condition", "internal/journal/slot.go",
		"(existed || !n.conditional || !t.conditional)", "existed",
		byTest(journalTests, "TestAnOldPrimaryMeetsTheSealOrTheFence/unconditional"),
	},
	{
		"no fence after a slot that was there", "internal/journal/slot.go",
		"(existed || !n.conditional ||", "(!n.conditional ||",
		byTest(journalTests, "TestASlotOnTopOfASealDoesNotCount"),
	},
	{
		"no seal", "internal/journal/chain.go",
		"if c == nil || c.sealed ||", "if true || c == nil || c.sealed ||",
		byTest(journalTests, "TestAnOldPrimaryMeetsTheSealOrTheFence/conditional"),
	},
	{
		"no wait in place of a seal", "internal/journal/chain.go",
		"if !t.conditional || n.outwaited", "if true || n.outwaited",
		byTest(journalTests, "TestAFrontendWithoutConditionalWritesOutwaits"),
	},
	{
		"no link from a slot to the one before", "internal/journal/chain.go",
		" || w.tail.Stamp != 0 && content.After != w.tail.Stamp", "",
		byTest(journalTests, "TestASlotThatFollowsAnotherRedis"),
	},
	{
		"no word in a slot of those that were done", "internal/journal/chain.go",
		"w.done, w.shipped = content.Done, content.Shipped", "",
		byTest(journalTests, "TestALostSlotIsDamage"),
	},
	{
		"no proof that a kept Redis has the last slot", "internal/journal/chain.go",
		"return had.Has(c.tail) && (had.Identified() || last <= max(c.tail.Last, had.Shipped))", "return true",
		byTest(journalTests, simulation),
	},
	{
		"no look for a pruning", "internal/journal/slot.go",
		"return n.checkNotPruned(ctx, f.History, slot.First, ended, t.window())", "_ = ended; return nil",
		byChaos("pause-past-pruning", lost, moved),
	},
	{
		"no look at the checkpoints", "internal/journal/lookout.go",
		"if s.err == nil && s.latest.covers(", "if false && s.latest.covers(",
		byTest(journalTests, simulation),
	},
	{
		"no end to a look", "internal/journal/lookout.go",
		"(!t.After(s.began) ||", "(true ||",
		byTest(journalTests, simulation),
	},
	{
		"no keep before a pruning", "internal/journal/prune.go",
		"n.age(latest, l.keep(latest.History))", "n.age(latest, 0)",
		byTest(journalTests, "TestSlotsStayForTheKeep"),
	},
	{
		"no wait for earlier slots", "index/slots.lua",
		"while open[1] and open[1].written == 1 do", "while open[1] and open[#open].written == 1 do",
		byTest(journalTests, simulation),
	},
	{
		"no match of a report with its slot", "index/slots.lua",
		"if s and s.last == last and s.stamp == lastStamp then", "if s then",
		byTest("./index", "TestAReportCountsOnlyForItsOwnSlot"),
	},
	{
		"no stamp of a commit that waits", "internal/journal/shipper.go",
		"case stamp != point.Stamp:", "case stamp != point.Stamp && false:",
		byTest(journalTests, "TestACommitIsNotAcknowledgedForAnother"),
	},
	{
		"no chain of stamps", "index/commit.lua",
		"(3 * stamp + nonce)", "nonce",
		byTest("./index", "TestACommitThatIsSentToTwoCopies"),
	},
	{
		"no notice of a journal that seems shorter", "index/fence.lua",
		" or shipped < seenShipped", "",
		byTest("./index", "TestAFenceRefusesARedisThatHasShippedLess"),
	},
	{
		"no place in the journal for a commit that is sent again", "index/commit.lua",
		" or fenced and flagged('r')", "",
		byTest("./index", "TestACommitThatIsSentAgainIsJournaled"),
	},
	{
		"no count of the steps of a recovery", "index/history.lua",
		"if call('HGET', meta, 'leaseSteps') ~= ARGV[4] then", "if false then",
		byTest("./index", "TestARecoveryNoticesAStepThatRedisHasLost"),
	},
	{
		"no notice of a writer's lost commit", "index/commit.lua",
		"lastSerial < answered or ", "",
		byTest(journalTests, "TestACommitIsNotAcknowledgedForAnother"),
	},
	{
		"no end to a session behind a lost commit", "internal/state/commit.go",
		"request.Chain.unconfirmedEpoch(), len", "0, len",
		byTest(endToEnd, "TestASessionDoesNotGoOnBehindABatchThatIsLost"),
	},
	{
		"no wait of a read for its stream", "internal/stream/view.go",
		"extents[len(extents)-1].Lamport < w.Settled", "true",
		byTest(endToEnd, "TestNoReadShowsWhatALossOfRedisUndoes/an_append"),
	},
	{
		"no wait of a read for a change to its stream", "index/redis_slots.go",
		"if altered <= h.Shipped {", "if true {",
		byTest(endToEnd, "TestNoReadShowsWhatALossOfRedisUndoes/a_close"),
	},
	{
		"no wait of a follower", "cache/tail.go",
		"if err == nil && update.Wait != nil {", "if false {",
		byTest("./cache", "TestEachUpdateIsShownWhenItsOwnWaitEnds"),
	},
	{
		"no fence before a report of damage", "internal/stream/scan.go",
		"index.Query{Verified: true}", "index.Query{}",
		byTest(endToEnd, "TestAReplacedPrimaryDoesNotTakeASweptSegment"),
	},
	{
		"no room left in a small Redis", "internal/journal/inline.go",
		"return j.inlineRoom.Add(-2*size) >= 0", "return true",
		byTest(endToEnd, "TestInlineRecordsDoNotFillASmallRedis"),
	},
	{
		"no refusal of a Redis and a store that have no guard", "internal/journal/probe.go",
		"if !j.conditional && !s.Identified() {", "if false {",
		byTest(endToEnd, "TestScriptsWithoutInfoOnAStoreWithoutConditionalWrites"),
	},
	{
		"no second look at which Redis answers", "internal/journal/deployment.go",
		"now.Server != r.system.Server {", "now.Server != r.system.Server && false {",
		byTest(journalTests, "TestAnAddressThatChangesDuringALook"),
	},
}
