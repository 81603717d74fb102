package jvm

// A Sample is a recorded map: the options it is created with and the commands that fill it.
type Sample struct{ Name, Options, Commands string }

const (
	// mixed has empty and non-ASCII text, sizes of two bytes, a relocation and a removal.
	mixed = "fill 0 40; put é€😀 naïve😀; put empty ; put 0 %s; remove 1xxxxxxx"
	// cramped makes a few dozen entries overflow into extra tiers.
	cramped = " entries=24 bloat=20 chunkSize=8 entriesPerSegment=8 chunksPerTier=48"
)

// Samples are the maps in fixtures/maps, by the release that writes them.
var Samples = map[string][]Sample{
	Current: {
		{"long-long", "segments=4 entries=100", "fill 0 50; put -1 -9223372036854775808"},
		{"string-string", "key=string value=string segments=7 entries=100", mixed},
		{"int-double", "key=int value=double segments=1 entries=50 checksums=false", "fill 0 30; put -1 -0.0"},
		{"double-chars", "key=double value=chars segments=64 entries=64", "fill 0 60"},
		{"tiers", "key=bytes value=bytes segments=2" + cramped, "fill 0 200; remove 30"},
		{"aligned", "key=string value=bytes segments=2 entries=60 align=16", "fill 0 40"},
		// Java writes each checksum of this one over the key that follows it.
		{"spilled-checksums", "key=int value=cell segments=1 entries=30 align=8", "fill 0 20"},
		{"wide-slots", "value=string segments=1 entriesPerSegment=4097 chunkSize=1 chunksPerTier=65537", "fill 0 40"},
		{"set", "key=string value=none segments=2 entries=50", "fill 0 30"},
		{"enum-cell", "key=enum value=cell segments=1 entries=10 keySize=90", "fill 0 3"},
		{"nested-marshaller", "key=int value=list segments=1 entries=20", "fill 0 10"},
		{"custom-sizes", "value=bytes sizes=byte segments=2 entries=20", "fill 0 10"},
		{"long-values", "value=longValue segments=2 entries=40", "fill 0 20"},
		{"int-values", "value=intValue segments=2 entries=40", "fill 0 20"},
		{"quotes", "key=string value=quote segments=1 entries=20", "fill 0 3"},
		{"counters", "key=string value=longValue segments=2 entries=60", "fill 0 40"},
		{"uuid-boolean", "key=uuid value=boolean segments=1 entries=10 keySize=80", "fill 0 4"},
		{"byte-short", "key=byte value=short segments=1 entries=10 keySize=80 valueSize=80", "fill 0 2; put -128 -32768; put 127 32767"},
		{"char-float", "key=char value=float segments=1 entries=10 keySize=80 valueSize=80", "fill 0 2; put é -0.0; put 世 NaN"},
		{"sign-enum", "key=sign value=enum segments=1 entries=10 keySize=90 valueSize=90", "fill 0 3"},
		{"apostrophe", "key=string label=it's'99 segments=1 entries=20", "fill 0 10"},
		{"replicated-subclass", "replica=1 subclass=true segments=1 entries=20", "fill 0 10"},
		{"replicated", "value=string replica=1 segments=2" + cramped, "fill 0 100; remove 3; remove 99"},
	},
	"3.27ea2": {{"3.27ea2", "key=string value=string segments=3" + cramped, mixed}},
	"3.20.84": {{"3.20.84", "key=string value=string segments=4" + cramped, mixed}},
}
