package seglock.agent;

import java.io.File;
import java.io.IOException;
import java.io.RandomAccessFile;
import java.nio.ByteBuffer;
import java.nio.ByteOrder;
import java.nio.channels.FileChannel;
import java.nio.charset.StandardCharsets;
import java.nio.file.Files;
import java.util.ArrayList;
import java.util.Arrays;
import java.util.List;
import java.util.UUID;
import java.util.function.IntPredicate;
import java.util.stream.Stream;

/** The file in which this JVM records what it holds on one map. docs/table-format.md describes it. */
final class Ledger {
    private static final String SUFFIX = ".seglock-jvm-";
    private static final byte[] MAGIC = "SEGLOCKJ\1\0\0\0".getBytes(StandardCharsets.US_ASCII);
    private static final int HEADER = 64;
    private static final long FIRST_BYTE = 3L << 61;

    /** Those of the open maps, by address. */
    private static volatile Ledger[] open = {};

    /** Those of closed maps whose bytes could not be unlocked. A byte without its ledger would break the rule. */
    private static final List<Ledger> LINGERING = new ArrayList<>();

    private final long global, firstSegment, lastSegment;
    private final int stride, locks;
    /** 2^36 / stride, rounded up, which divides exactly for as many locks as a ledger can have. */
    private final long perStride;
    private final File map, path;
    private final RandomAccessFile mapFile;
    private final Posix posix;
    private RandomAccessFile file;
    private ByteBuffer mapping;
    private long lines;

    private Ledger(Hash hash, Posix posix, long id) throws Throwable {
        this.posix = posix;
        map = hash.file();
        mapFile = hash.get("raf", RandomAccessFile.class);
        path = new File(String.format("%s%s%012x", map, SUFFIX, id));
        locks = hash.get("actualSegments", Integer.class) + 1;
        stride = hash.get("segmentHeaderSize", Integer.class);
        perStride = ((1L << 36) + stride - 1) / stride;
        global = hash.address() + hash.get("headerSize", Long.class);
        firstSegment = hash.address() + hash.get("segmentHeadersOffset", Long.class);
        lastSegment = firstSegment + (locks - 2L) * stride;
    }

    /** Returns the address of the counters for the word at an address, or zero. */
    static long lineOf(long address) {
        Ledger[] all = open;
        for (int low = 0, high = all.length - 1; low <= high; ) {
            int middle = low + high >>> 1;
            Ledger l = all[middle];
            if (address < l.global) {
                high = middle - 1;
            } else if (address > l.lastSegment) {
                low = middle + 1;
            } else {
                return address == l.global ? l.lines : l.lines + Counters.LINE * (1 + ((address - l.firstSegment) * l.perStride >>> 36));
            }
        }
        return 0;
    }

    /** Begins to record a map that no thread uses yet. */
    static synchronized void open(Hash hash) throws Throwable {
        long id = UUID.randomUUID().getLeastSignificantBits() & (1L << 48) - 1;
        Ledger ledger = new Ledger(hash, new Posix(hash.loader()), id);
        // A byte without a ledger shows a user who keeps no records, so it stays if what follows fails.
        ledger.posix.lock(ledger.mapFile, FIRST_BYTE + id, Posix.SHARED);
        hash.onClose(() -> ledger.close(id));
        ledger.sweep();
        try {
            ledger.create();
        } catch (IOException e) {
            Files.deleteIfExists(ledger.path.toPath());
            throw e;
        }
        open = Stream.concat(Arrays.stream(open), Stream.of(ledger)).sorted((a, b) -> Long.compare(a.global, b.global)).toArray(Ledger[]::new);
        // The byte keeps Chronicle's recovery out from now on. Chronicle's lock of the whole file would say "no agent".
        ledger.posix.dropClassicLocks(ledger.mapFile);
    }

    /** The lock comes first and the header last, so that no reader takes a living JVM for dead. */
    private void create() throws Throwable {
        file = new RandomAccessFile(path, "rw");
        posix.lock(file, 0, Posix.EXCLUSIVE);
        int size = Math.addExact(HEADER, Math.multiplyExact(locks, Counters.LINE));
        file.write(new byte[size]); // so that a full disk is an error now
        path.setReadable(true, false);
        mapping = file.getChannel().map(FileChannel.MapMode.READ_WRITE, 0, size).order(ByteOrder.LITTLE_ENDIAN);
        lines = Memory.addressOf(mapping) + HEADER;
        mapping.putInt(12, locks).putInt(16, posix.pid());
        file.seek(0);
        file.write(MAGIC);
    }

    private void close(long id) throws IOException {
        synchronized (Ledger.class) {
            open = Arrays.stream(open).filter(l -> l != this).toArray(Ledger[]::new);
            if (!mapFile.getFD().valid()) { // as after an interrupt, and then Chronicle keeps its mapping
                LINGERING.add(this);
                return;
            }
            if (mapping != null) {
                posix.unlock(file, 0);
                if (claimsNothing(mapping, line -> false)) {
                    posix.inTurn(mapFile, path::delete);
                }
            }
            posix.unlock(mapFile, FIRST_BYTE + id);
            if (file != null) {
                file.close();
            }
        }
    }

    /** Deletes the ledgers of dead JVMs that have left nothing, in case nobody repairs. */
    private void sweep() {
        File[] all = map.getParentFile().listFiles((dir, name) -> name.startsWith(map.getName() + SUFFIX));
        for (File other : all == null ? new File[0] : all) {
            posix.inTurn(mapFile, () -> isSpent(other) && other.delete());
        }
    }

    private boolean isSpent(File other) {
        try (RandomAccessFile theirs = new RandomAccessFile(other, "r")) {
            // In this order: a JVM locks its ledger before it writes the header.
            boolean whole = theirs.read() > 0 && theirs.length() == HEADER + locks * Counters.LINE;
            if (posix.isLocked(theirs, 0)) {
                return false;
            }
            if (!whole) { // its JVM may be just about to lock it
                return System.currentTimeMillis() - other.lastModified() > 60_000;
            }
            ByteBuffer content = ByteBuffer.wrap(Files.readAllBytes(other.toPath())).order(ByteOrder.LITTLE_ENDIAN);
            return claimsNothing(content, line -> Memory.isZero(line == 0 ? global : firstSegment + (line - 1L) * stride));
        } catch (IOException e) {
            return false;
        }
    }

    private boolean claimsNothing(ByteBuffer ledger, IntPredicate isFree) {
        for (int line = 0; line < locks; line++) {
            for (int up = HEADER + line * Counters.LINE, end = up + Counters.LINE / 2; up < end; up += 8) {
                if (ledger.getLong(up) != ledger.getLong(up + Counters.LINE / 2) && !isFree.test(line)) {
                    return false;
                }
            }
        }
        return true;
    }
}
