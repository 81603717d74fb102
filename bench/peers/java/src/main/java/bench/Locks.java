package bench;

import static bench.Arena.*;

import java.util.ArrayList;
import java.util.List;
import java.util.concurrent.Phaser;
import java.util.concurrent.locks.LockSupport;
import net.openhft.chronicle.hash.impl.BigSegmentHeader;

/**
 * The jobs on Chronicle's segment lock. A hot loop returns its count after a batch and is called
 * again, so that it is compiled as a whole method and not merely replaced on the stack.
 */
final class Locks {
    static final BigSegmentHeader LOCK = BigSegmentHeader.INSTANCE;
    static final int BATCH = 128;
    private static final long FREE = 0, HELD = 1, WANTED = 2, OVER = 3;
    private static final List<Thread> parked = new ArrayList<>();
    static long dice, last;

    static int read() {
        int n = 0;
        for (; n < BATCH && running(); n++) {
            LOCK.readLock(WORD);
            LOCK.readUnlock(WORD);
        }
        return n;
    }

    static int update() {
        int n = 0;
        for (; n < BATCH && running(); n++) {
            LOCK.updateLock(WORD);
            LOCK.updateUnlock(WORD);
        }
        return n;
    }

    static int write() {
        int n = 0;
        for (; n < BATCH && running(); n++) {
            LOCK.writeLock(WORD);
            LOCK.writeUnlock(WORD);
        }
        return n;
    }

    static int section() {
        int n = 0, rounds = (int) load(ROUNDS);
        long x = dice | 1;
        for (; n < BATCH && running(); n++) {
            x = work(x, rounds);
        }
        dice = x; // keeps the work alive
        return n;
    }

    static int contend(long slot) {
        int n = 0, writes = 0, rounds = (int) load(ROUNDS);
        boolean upgrade = load(UPGRADE) != 0;
        long roll = dice, reads = (load(READ_PERCENT) << 32) / 100;
        for (; n < BATCH && running(); n++) {
            roll = Program.next(roll);
            if (roll >>> 32 < reads) {
                readOnce(rounds);
            } else {
                if (upgrade) {
                    upgradeOnce(rounds);
                } else {
                    writeOnce(rounds);
                }
                writes++;
            }
        }
        dice = roll;
        add(slot + WRITES, writes);
        return n;
    }

    private static long chained(long x, int rounds) {
        return last = work(x + (last & MEM.getLong(ZERO)), rounds);
    }

    private static void verify(int rounds) {
        if (chained(MEM.getLong(COUNTER), rounds) != MEM.getLong(DIGEST)) {
            store(TORN, 1);
        }
    }

    private static void readOnce(int rounds) {
        LOCK.readLock(WORD);
        verify(rounds);
        LOCK.readUnlock(WORD);
    }

    private static void writeOnce(int rounds) {
        LOCK.writeLock(WORD);
        long next = MEM.getLong(COUNTER) + 1;
        publish(next, chained(next, rounds));
    }

    private static void upgradeOnce(int rounds) {
        LOCK.updateLock(WORD);
        long next = MEM.getLong(COUNTER) + 1, digest = chained(next, rounds);
        if (digest == 0) {
            store(TORN, 1); // never; keeps the work ahead of the upgrade
        }
        LOCK.upgradeUpdateToWriteLock(WORD);
        publish(next, digest);
    }

    private static void publish(long next, long digest) {
        MEM.putLong(DIGEST, digest);
        MEM.putLong(COUNTER, next);
        LOCK.writeUnlock(WORD);
    }

    static int probe(long slot, boolean update) {
        LockSupport.parkNanos(1_000_000);
        long began = System.nanoTime();
        if (update) {
            LOCK.updateLock(WORD);
        } else {
            LOCK.readLock(WORD);
        }
        record(slot, System.nanoTime() - began);
        verify((int) load(ROUNDS));
        if (update) {
            LOCK.updateUnlock(WORD);
        } else {
            LOCK.readUnlock(WORD);
        }
        return 1;
    }

    static int hold(long slot) {
        LOCK.writeLock(WORD);
        store(TURN, HELD);
        while (load(TURN) != WANTED) {
            Thread.yield();
        }
        long now, until = System.nanoTime() + load(HOLD) * (75 + (load(slot + OPS) * 31 + 25) % 51) / 100;
        do {
            now = System.nanoTime();
        } while (now < until);
        MEM.putLong(RELEASED, now);
        LOCK.writeUnlock(WORD);
        while (load(TURN) != FREE) {
            Thread.yield();
        }
        return 1;
    }

    static void endHolds() {
        store(TURN, OVER);
    }

    /** Takes the lock over once, or returns false if the holder has finished. */
    static boolean follow(long slot) {
        while (load(TURN) == FREE) {
            Thread.yield();
        }
        if (load(TURN) == OVER) {
            return false;
        }
        store(TURN, WANTED);
        LOCK.writeLock(WORD);
        record(slot, System.nanoTime() - load(RELEASED));
        LOCK.writeUnlock(WORD);
        store(TURN, FREE);
        return true;
    }

    static void park() {
        // Threads that already spin would hold up the start of the rest.
        var started = new Phaser(1);
        for (int i = 0; i < load(WAITERS); i++) {
            boolean read = i % 2 == 1;
            var thread = new Thread(() -> {
                started.awaitAdvance(0);
                if (read) {
                    readOnce(0);
                } else {
                    writeOnce(0);
                }
            });
            parked.add(thread);
            thread.start();
        }
        started.arrive();
    }

    static void join() throws InterruptedException {
        for (Thread thread : parked) {
            thread.join();
        }
        parked.clear();
    }
}
