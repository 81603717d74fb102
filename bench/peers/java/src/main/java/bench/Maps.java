package bench;

import static bench.Arena.*;

import java.io.IOException;
import java.io.UncheckedIOException;
import java.nio.file.Files;
import java.util.HashMap;
import java.util.Map;
import java.util.concurrent.ConcurrentHashMap;
import java.util.stream.IntStream;
import java.util.stream.LongStream;
import net.openhft.chronicle.map.ChronicleMap;
import net.openhft.chronicle.map.ChronicleMapBuilder;

/** The maps that Go and Java share, and one thread's batches on them. Keys and values are boxed or built beforehand. */
final class Maps {
    private static final int ENTRIES = 1 << 16;
    private static final Long[] LONGS = LongStream.range(0, 2 * ENTRIES).boxed().toArray(Long[]::new);
    private static final String[] KEYS = IntStream.range(0, ENTRIES).mapToObj(i -> "key-" + i).toArray(String[]::new);
    private static final Map<String, ChronicleMap<Long, Long>> longMaps = new ConcurrentHashMap<>();
    private static final Map<String, ChronicleMap<String, String>> stringMaps = new ConcurrentHashMap<>();
    private final ChronicleMap<Long, Long> longs;
    private final ChronicleMap<String, String> strings;
    private int next;

    Maps(String name, int thread) {
        strings = name.equals("strings") ? stringMaps.computeIfAbsent(name, file -> open(file, String.class)) : null;
        longs = strings == null ? longMaps.computeIfAbsent(name, file -> open(file, Long.class)) : null;
        next = thread * ENTRIES / 8;
    }

    /** Writes the named map, unless it exists. */
    static void create(String name) throws IOException {
        var file = DIR.resolve(name).toFile();
        if (file.exists()) {
            return;
        }
        switch (name) {
            case "longs", "writes" -> { // Go's Put and Remove return no old value either
                var builder = ChronicleMap.of(Long.class, Long.class).putReturnsNull(true).removeReturnsNull(true);
                try (var map = builder.entries(ENTRIES).createPersistedTo(file)) {
                    for (long i = 0; i < ENTRIES; i++) {
                        map.put(i, i + 1);
                    }
                }
            }
            case "strings" -> {
                try (var map = strings().entries(ENTRIES).averageValueSize(11).createPersistedTo(file)) {
                    for (int i = 0; i < ENTRIES; i++) {
                        map.put("key-" + i, "value-" + i);
                    }
                }
            }
            case "small" -> strings().entries(1000).averageValueSize(11).createPersistedTo(file).close();
            case "4096" -> strings().entries(ENTRIES).averageValueSize(11).actualSegments(4096).createPersistedTo(file).close();
            case "10GiB" -> {
                strings().entries(1 << 20).averageValueSize(10 << 10).sparseFile(true).createPersistedTo(file).close();
                if (Files.size(file.toPath()) < 10L << 30) {
                    throw new IOException(file + " is smaller than its name says");
                }
            }
            default -> throw new IllegalArgumentException(name);
        }
    }

    private static final Map<Boolean, Map<Object, Object>> SOURCES = new HashMap<>();

    @SuppressWarnings("unchecked")
    static ChronicleMap<Object, Object> million(boolean longs) throws IOException {
        ChronicleMapBuilder<?, ?> builder = longs ? ChronicleMap.of(Long.class, Long.class) : strings().averageKeySize(10).averageValueSize(12);
        return (ChronicleMap<Object, Object>) builder.putReturnsNull(true).entries(1_000_000).createPersistedTo(DIR.resolve("million").toFile());
    }

    /** Its entries are in memory already, from the second call on. */
    static void putAll(boolean longs) throws IOException {
        var source = SOURCES.computeIfAbsent(longs, unused -> new HashMap<>());
        for (long i = source.size(); i < 1_000_000; i++) {
            source.put(longs ? (Object) i : "key-" + i, longs ? (Object) (i + 1) : "value-" + i);
        }
        try (var map = million(longs)) {
            map.putAll(source);
        }
    }

    private static ChronicleMapBuilder<String, String> strings() {
        return ChronicleMap.of(String.class, String.class).averageKeySize(9);
    }

    private static <T> ChronicleMap<T, T> open(String name, Class<T> type) {
        try {
            return ChronicleMap.of(type, type).createPersistedTo(DIR.resolve(name).toFile());
        } catch (IOException e) {
            throw new UncheckedIOException(e);
        }
    }

    int getLongs() {
        int n = 0, at = next;
        for (; n < Locks.BATCH && running(); n++) {
            int i = at++ & ENTRIES - 1;
            if (longs.getUsing(LONGS[i], null) != i + 1) {
                throw new IllegalStateException("wrong value");
            }
        }
        next = at;
        return n;
    }

    int getStrings() {
        int n = 0;
        for (; n < Locks.BATCH && running(); n++) {
            String key = KEYS[next++ & ENTRIES - 1], value = strings.getUsing(key, null);
            if (last(value) != last(key)) {
                throw new IllegalStateException("wrong value");
            }
        }
        return n;
    }

    int put() {
        int n = 0;
        for (; n < Locks.BATCH && running(); n++, next++) {
            longs.put(LONGS[next & ENTRIES - 1], LONGS[next >>> 16]);
        }
        return n;
    }

    int putAndRemove() {
        int n = 0;
        for (; n < Locks.BATCH && running(); n++, next++) {
            Long key = LONGS[ENTRIES + (next & ENTRIES - 1)];
            longs.put(key, LONGS[next >>> 16]);
            longs.remove(key);
        }
        return n;
    }

    private static char last(String s) {
        return s.charAt(s.length() - 1);
    }
}
