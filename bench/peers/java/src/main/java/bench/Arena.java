package bench;

import java.io.IOException;
import java.io.UncheckedIOException;
import java.nio.channels.FileChannel;
import java.nio.file.Path;
import java.nio.file.StandardOpenOption;
import net.openhft.chronicle.core.OS;
import net.openhft.chronicle.core.UnsafeMemory;
import sun.misc.Unsafe;

/** Addresses in the file shared with the harness. The Go package arena explains them. */
final class Arena {
    static final Unsafe MEM = UnsafeMemory.UNSAFE;
    static final Path DIR = Path.of(System.getProperty("dir"));
    static final long WORD = map();
    static final long COUNTER = WORD + 384, DIGEST = WORD + 392;
    static final long PHASE = WORD + 512, ROUNDS = WORD + 520, READ_PERCENT = WORD + 528;
    static final long UPGRADE = WORD + 536, TIMED = WORD + 544, HOLD = WORD + 552, WAITERS = WORD + 560;
    static final long LOCKS = WORD + 568, ZERO = WORD + 576, WORK = WORD + 584;
    static final long ARRIVED = WORD + 640, TORN = WORD + 648, TURN = WORD + 768, RELEASED = WORD + 776;
    /** Offsets in a slot. */
    static final long OPS = 0, WRITES = 8, ALLOCATED = 16, COMPILING = 24, LONGEST = 32, WAITS = 128;
    static final long GATHERING = 0, RUNNING = 1;

    private static long map() {
        try (var file = FileChannel.open(DIR.resolve("arena"), StandardOpenOption.READ, StandardOpenOption.WRITE)) {
            return OS.map(file, FileChannel.MapMode.READ_WRITE, 0, file.size() & -4096, 4096);
        } catch (IOException e) {
            throw new UncheckedIOException(e);
        }
    }

    static long slot(int index) {
        return WORD + 1024 + index * 16512L;
    }

    /** Returns the address of a shard's word. Its counter and digest lie 256 bytes on. */
    static long shard(long index) {
        return slot(128) + index * 384;
    }

    static long load(long address) {
        return MEM.getLongVolatile(null, address);
    }

    static void store(long address, long value) {
        MEM.putLongVolatile(null, address, value);
    }

    static void add(long address, long delta) {
        MEM.putLong(address, MEM.getLong(address) + delta);
    }

    static boolean running() {
        return load(PHASE) == RUNNING;
    }

    static long work(long x, int rounds) {
        for (int i = 0; i < rounds; i++) {
            x = (x ^ x >>> 29) * 0x9E3779B97F4A7C15L;
        }
        return x;
    }

    static void record(long slot, long ns) {
        int shift = 64 - Long.numberOfLeadingZeros(ns >> 6);
        add(slot + WAITS + 8 * ((shift << 5) + (ns >> shift)), 1);
        MEM.putLong(slot + LONGEST, Math.max(ns, MEM.getLong(slot + LONGEST)));
    }
}
