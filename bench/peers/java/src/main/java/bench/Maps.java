package bench;

import static bench.Arena.*;

import java.io.IOException;
import java.io.UncheckedIOException;
import java.nio.file.Files;
import java.util.HashMap;
import java.util.Map;
import java.util.function.IntSupplier;
import java.util.stream.IntStream;
import net.openhft.chronicle.map.ChronicleMap;
import net.openhft.chronicle.map.ChronicleMapBuilder;

/** The maps that Go and Java look keys up in, with default settings. */
final class Maps {
    private static final int ENTRIES = 1 << 16;
    private static final Map<String, IntSupplier> lookups = new HashMap<>();
    private static int next;

    /** Writes the named map, unless it exists. */
    static void create(String name) throws IOException {
        var file = DIR.resolve(name).toFile();
        if (file.exists()) return;
        switch (name) {
            case "longs" -> {
                try (var map = ChronicleMap.of(Long.class, Long.class).entries(ENTRIES).createPersistedTo(file)) {
                    for (long i = 0; i < ENTRIES; i++) map.put(i, i + 1);
                }
            }
            case "strings" -> {
                try (var map = strings().entries(ENTRIES).averageValueSize(11).createPersistedTo(file)) {
                    for (int i = 0; i < ENTRIES; i++) map.put("key-" + i, "value-" + i);
                }
            }
            case "small" -> strings().entries(1000).averageValueSize(11).createPersistedTo(file).close();
            case "10GiB" -> {
                strings().entries(1 << 20).averageValueSize(10 << 10).sparseFile(true).createPersistedTo(file).close();
                if (Files.size(file.toPath()) < 10L << 30) throw new IOException(file + " is smaller than its name says");
            }
            default -> throw new IllegalArgumentException(name);
        }
    }

    private static ChronicleMapBuilder<String, String> strings() {
        return ChronicleMap.of(String.class, String.class).averageKeySize(9);
    }

    /** Returns a batch of lookups in the named map. The keys are boxed or built beforehand. */
    static IntSupplier lookups(String name) {
        return lookups.computeIfAbsent(name, unused -> {
            var file = DIR.resolve(name).toFile();
            try {
                return name.equals("longs")
                        ? longLookups(ChronicleMap.of(Long.class, Long.class).createPersistedTo(file))
                        : stringLookups(ChronicleMap.of(String.class, String.class).createPersistedTo(file));
            } catch (IOException e) {
                throw new UncheckedIOException(e);
            }
        });
    }

    private static IntSupplier longLookups(ChronicleMap<Long, Long> map) {
        Long[] keys = IntStream.range(0, ENTRIES).mapToObj(Long::valueOf).toArray(Long[]::new);
        return () -> {
            int n = 0;
            for (; n < Locks.BATCH && running(); n++) {
                int i = next++ & ENTRIES - 1;
                if (map.getUsing(keys[i], null) != i + 1) throw new IllegalStateException("wrong value");
            }
            return n;
        };
    }

    private static IntSupplier stringLookups(ChronicleMap<String, String> map) {
        String[] keys = IntStream.range(0, ENTRIES).mapToObj(i -> "key-" + i).toArray(String[]::new);
        return () -> {
            int n = 0;
            for (; n < Locks.BATCH && running(); n++) {
                String key = keys[next++ & ENTRIES - 1], value = map.getUsing(key, null);
                if (last(value) != last(key)) throw new IllegalStateException("wrong value");
            }
            return n;
        };
    }

    private static char last(String s) {
        return s.charAt(s.length() - 1);
    }
}
