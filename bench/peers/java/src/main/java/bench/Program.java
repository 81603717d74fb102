package bench;

import static bench.Arena.*;
import static bench.Locks.BATCH;
import static bench.Locks.LOCK;

/** One thread of a workload that is shaped like a program. */
final class Program {
    private final long slot;
    private long savedDice, savedLast;

    Program(int index) {
        slot = slot(index);
        savedDice = index;
    }

    static long next(long dice) {
        return dice * 6364136223846793005L + 1442695040888963407L;
    }

    int run() {
        int n = 0, writes = 0, rounds = (int) load(ROUNDS);
        long reads = (load(READ_PERCENT) << 32) / 100, locks = load(LOCKS), between = load(WORK), every = load(TIMED);
        long dice = savedDice, last = savedLast, zero = load(ZERO);
        for (; n < BATCH && running(); n++) {
            long word = shard(((dice = next(dice)) >>> 32) * locks >>> 32), counter = word + 256, digest = word + 264;
            boolean read = (dice = next(dice)) >>> 32 < reads, timed = (n & (every - 1)) == 0;
            long waited = timed ? -System.nanoTime() : 0;
            if (read) {
                LOCK.readLock(word);
            } else {
                LOCK.writeLock(word);
            }
            if (timed) {
                waited += System.nanoTime();
            }
            long value = MEM.getLong(counter) + (read ? 0 : 1);
            last = work(value + (last & zero), rounds);
            if (read) {
                if (last != MEM.getLong(digest)) {
                    store(TORN, 1);
                }
                LOCK.readUnlock(word);
            } else {
                MEM.putLong(digest, last);
                MEM.putLong(counter, value);
                LOCK.writeUnlock(word);
                writes++;
            }
            if (timed) {
                record(slot, waited);
            }
            last = work(last, (int) (((dice = next(dice)) >>> 32) * between >>> 31));
        }
        savedDice = dice;
        savedLast = last;
        add(slot + WRITES, writes);
        return n;
    }
}
