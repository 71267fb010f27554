package ecmaregex

import (
	"regexp"
	"strings"
	"testing"
	"unicode"
	"unicode/utf8"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"
)

const plenty = 10_000_000

// matches tries both matchers where the pattern allows it, and requires one verdict.
func matches(t require.TestingT, source, text string) bool {
	p, err := Parse(source)
	require.NoError(t, err, source)
	program, err := p.Compile()
	require.NoError(t, err, source)
	found, work := program.Match(text, plenty)
	require.LessOrEqual(t, work, plenty, source)
	translated, err := p.RE2()
	require.NoError(t, err)
	if linear, err := regexp.Compile(translated); translated != "" && err == nil {
		require.Equal(t, linear.MatchString(text), found, "%s as %s on %q", source, translated, text)
	}
	return found
}

func TestPatternsHaveTheirECMAMeanings(t *testing.T) {
	for _, row := range [][3]string{ // a pattern, a text that it matches, and one that it does not
		{`^\s+$`, "\v\u00a0\u2003\ufeff\u2029", "\u0085"},
		{`^\S$`, "\u180e", "\u3000"},
		{`^.$`, "😀", "\r"},
		{`^..$`, "\u0085a", "a\u2028"},
		{`^a$`, "a", "a\n"},
		{`^\d\w\b`, "1_é", "١a"},
		{`^[^]$`, "\n", ""},
		{`^a[]?$`, "a", "ab"},
		{`^[\u00C0-\u017F]\x41\u{1F600}\uD83D\uDE00$`, "éA😀😀", "eA😀😀"},
		{`^[\uD83D\uDE00-\uD83D\uDE4F]$`, "😎", "☺"},
		{`^\uD83D?$`, "", "\ufffd"},
		{`^\cJ\cc\0[\b]\012$`, "\n\x03\x00\b\n", "cJ"},
		{`^\p{Letter}\p{gc=Nd}\P{Lu}\p{Script=Greek}\p{scx=Hira}\p{Zl}$`, "é٣aβー\u2028", "é٣Aβー\u2028"},
		{`^(\p{Extended_Pictographic}|\p{Emoji_Component})+$`, "👍🏽", "a"},
		{`^[^\P{Any}]\p{ASCII}\P{Assigned}$`, "\U0010ffffa\U00050000", "aaa"},
		{`^[\w-.]+\-\/\_{,2}]}$`, "a-.-/_{,2}]}", "a,-/_{,2}]}"},
		{`^(?=.*\d)(?!.*\s).{3,}$`, "ab1", "a 1"},
		{`(?<=\$\d+\.)\d\d(?<!00)`, "$10.25", "$10.00"},
		{`^(["'])(?<word>\w+) \k<word>\1$`, `"a a"`, `"a a'`},
		{`^(?:(?<n>a)|(?<n>b))\k<n>$`, "bb", "ba"},
		{`^\1(a)(?:(b)|c)*\2$`, "abc", "abcb"},
		{`(?<=^\1(a+))b`, "aab", "aaab"},
		{`^(?=(a+))a*b\1$`, "aabaa", "aaba"},
		{`^(?=(a+?))\1b`, "ab", "aab"},
		{`^(?:a*)*(?:|b){2,}c$`, "aabc", "ba"},
		{`^(?:ab){2,3}?$`, "ababab", "abababab"},
		{`^a{1001,}$`, strings.Repeat("a", 1001), strings.Repeat("a", 1000)},
		{`^(?i:é(k)\1(?-i:x)[^a]\W)$`, "ÉKkxb!", "ÉKkxA!"},
		{`(?m:^b$)(?s:.)`, "a\rb\n", "ab\n"},
	} {
		require.True(t, matches(t, row[0], row[1]), "%s on %q", row[0], row[1])
		require.False(t, matches(t, row[0], row[2]), "%s on %q", row[0], row[2])
	}
}

func TestWhatIsNotECMAIsRefused(t *testing.T) {
	for _, source := range []string{
		`(?i)a`, `\pL`, `\p{Greek}`, `\p{^L}`, `\Aa`, `a\z`, `a\Z`, `\Q.\E`, `\x{41}`, `\a`, `(?P<n>a)`, `(?U:a)`, `[[:alpha:]]`, `[^[:^digit:]_]`, `[]a]`, `^*`,
		`(`, `)`, `[a`, `\`, `a**`, `{1}`, `a{2,1}`, `[b-a]`, `\1`, `(a)\2`, `\k<n>`, `(?<1>a)`, `(?<n`, `\u12`, `\u{110000}`, `\c1`, `(?<=a)*`, `(?ii:a)`, `(?-:a)`,
		strings.Repeat("(", maxDepth+1) + strings.Repeat(")", maxDepth+1),
	} {
		_, err := Parse(source)
		require.Error(t, err, source)
	}
}

func TestPropertiesAgreeWithGo(t *testing.T) {
	for name, table := range map[string]*unicode.RangeTable{
		"Lu": unicode.Lu, "Co": unicode.Co, "sc=Han": unicode.Han, "NChar": unicode.Noncharacter_Code_Point, "VS": unicode.Variation_Selector,
	} {
		s := property(name)()
		for r := range rune(unicode.MaxRune + 1) {
			if s.has(r) != unicode.Is(table, r) {
				t.Fatalf("%s differs at %U", name, r)
			}
		}
	}
}

func TestWorkAndMemoryAreBounded(t *testing.T) {
	for source, text := range map[string]string{
		`^(?=a)(a+)+$`: strings.Repeat("a", 60) + "b", `(?:(?:){99999999}){99999999}`: "", `(.*)\1\1b`: strings.Repeat("a", 5000),
		`^(?:a|b|(?=c))*$`: strings.Repeat("a", 1<<20),
	} {
		p, err := Parse(source)
		require.NoError(t, err)
		program, err := p.Compile()
		require.NoError(t, err)
		found, work := program.Match(text, plenty)
		require.False(t, found, source)
		require.InDelta(t, plenty+1, work, float64(len(text)+2), source)
	}
	p, err := Parse(strings.Repeat(`\p{L}`, 1000))
	require.NoError(t, err)
	_, err = p.Compile()
	require.ErrorIs(t, err, errTooManySpans)
}

func regularPattern(t *rapid.T, depth int) string {
	var source strings.Builder
	for range rapid.IntRange(0, 3).Draw(t, "terms") {
		switch kind := rapid.IntRange(0, 3+min(depth, 2)).Draw(t, "kind"); kind {
		case 0:
			source.WriteString(rapid.SampledFrom([]string{"^", "$", `\b`, `\B`, "|"}).Draw(t, "mark"))
			continue
		case 1, 2, 3:
			source.WriteString(rapid.SampledFrom([]string{"a", "b", "é", ".", `\s`, `\W`, "[ab]", "[^a]", "[^]"}).Draw(t, "atom"))
		default:
			source.WriteString(rapid.SampledFrom([]string{"(", "(?:", "(?i:"}).Draw(t, "group") + regularPattern(t, depth-1) + ")")
		}
		source.WriteString(rapid.SampledFrom([]string{"", "", "*", "+", "?", "*?", "+?", "{2}", "{0,2}", "{1,2}?"}).Draw(t, "quantifier"))
	}
	return source.String()
}

// Go's matcher checks the backtracking one, and through these identities its look-arounds too.
func TestBothMatchersAgree(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		source := regularPattern(t, 2)
		for _, text := range rapid.SliceOfN(rapid.StringOfN(rapid.RuneFrom([]rune("abAé \n")), 0, 5, -1), 8, 8).Draw(t, "texts") {
			found, whole := matches(t, source, text), matches(t, "^(?:"+source+")$", text)
			require.Equal(t, found, matches(t, "(?="+source+")", text))
			require.Equal(t, found, matches(t, "(?<="+source+")", text))
			require.Equal(t, whole, matches(t, "$(?<=^(?:"+source+"))", text))
			require.Equal(t, whole, matches(t, "^(?=("+source+`)$)\1$`, text))
			require.Equal(t, !whole, matches(t, "^(?!(?:"+source+")$)", text))
		}
	})
}

func FuzzMatch(f *testing.F) {
	for _, seed := range []string{``, `(?<=(?<n>a|\b)*?)\k<n>{2,}`, `[^\p{L}\u{1F600}-\uFFFF\d-]`, `(?i-s:\cA\1(.))`, `\uD800|a{3}`} {
		f.Add(seed, "aaé😀")
	}
	f.Fuzz(func(t *testing.T, source, text string) {
		p, err := Parse(source)
		if err != nil || !utf8.ValidString(text) {
			return
		}
		program, err := p.Compile()
		if err != nil {
			require.ErrorIs(t, err, errTooManySpans)
			return
		}
		const allowed = 100_000
		if _, work := program.Match(text, allowed); work <= allowed {
			matches(t, source, text)
		}
	})
}
