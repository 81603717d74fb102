package seglock.agent;

/**
 * The line of one lock in a ledger: four counters "up" and four "down", for read, update, write and wait. They only grow,
 * and up less down is always at least what this JVM has in the word. internal/ledger/count.go reads them.
 */
final class Counters {
    static final int LINE = 64;
    private static final int DOWN = 32;
    private static final long READERS = (1L << 30) - 1;

    private Counters() {}

    /** Comes before a CAS of the word. */
    static void announce(long line, long before, long after) throws Throwable {
        count(line, before, after);
    }

    /** Comes after it, and returns its result. */
    static int settle(long line, long before, long after, boolean swapped) throws Throwable {
        if (swapped) {
            count(line + DOWN, after, before);
            return 1;
        }
        count(line + DOWN, before, after);
        return 0;
    }

    /** Adds one for each part that "more" has more of than "less". No step changes a part by more than one. */
    private static void count(long counters, long less, long more) throws Throwable {
        if ((more & READERS) > (less & READERS)) {
            Memory.increment(counters);
        }
        long holds = (more & ~less) >>> 30 & 3; // 1 for the update lock, 2 for the write lock
        if (holds != 0) {
            Memory.increment(counters + 8 * holds);
        }
        if (more >>> 32 > less >>> 32) {
            Memory.increment(counters + 24);
        }
    }
}
