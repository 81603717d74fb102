package seglock.agent;

import java.util.concurrent.CopyOnWriteArrayList;

/** What the rewritten classes of Chronicle call. They have no other use for it to be public. */
public final class Hooks {
    private static final long LOW = 0xffffffffL;

    private Hooks() {}

    // The next three return 1 or 0 for the result of the CAS, or -1 if the word is none of a recorded map.

    public static int casLockWord(Object base, long address, long expected, long next) throws Throwable {
        long line = base == null ? Ledger.lineOf(address) : 0;
        if (line == 0) {
            return -1;
        }
        Counters.announce(line, expected, next);
        return Counters.settle(line, expected, next, Memory.compareAndSwap(address, expected, next));
    }

    public static int casCountWord(Object base, long address, int expected, int next) throws Throwable {
        return casHalf(base, address, 0, expected, next);
    }

    public static int casWaitWord(Object base, long address, int expected, int next) throws Throwable {
        return casHalf(base, address, 4, expected, next);
    }

    private static int casHalf(Object base, long address, int half, int expected, int next) throws Throwable {
        long line = base == null ? Ledger.lineOf(address) : 0;
        if (line == 0) {
            return -1;
        }
        // A waiter that tries blindly, again and again, would always seem to have the lock.
        if (next == Integer.MIN_VALUE && Memory.getInt(address + half) != expected) {
            return 0;
        }
        long before = (expected & LOW) << 8 * half, after = (next & LOW) << 8 * half;
        Counters.announce(line, before, after);
        return Counters.settle(line, before, after, Memory.compareAndSwap(address + half, expected, next));
    }

    /** Maps the bulks of extra tiers up to one. Chronicle lets two threads do that at once, and both add it to its list. */
    public static void mapTierBulks(Object map, int bulk) throws Throwable {
        Hash hash = new Hash(map);
        synchronized (hash.bulks()) {
            if (bulk >= hash.bulks().size()) {
                hash.call("mapTierBulks", int.class, bulk);
            }
        }
    }

    /** Follows the opening of a map. */
    public static void opened(Object map) {
        Hash hash = new Hash(map);
        try {
            if (hash.file() == null) {
                return;
            }
            // Chronicle reads the count of bulks twice, and lists as mapped any that were added in between.
            int mapped = (int) Math.min(hash.bulks().size(), hash.mappedBulks());
            hash.setBulks(new CopyOnWriteArrayList<>(hash.bulks().subList(0, mapped)));
            if (hash.replicated()) {
                Agent.say("it is off for " + hash.file() + ", since a replicated map cannot be repaired");
            } else if (Rewriter.counts(map.getClass())) {
                Ledger.open(hash);
                hash.onClose(Watcher.start(hash.file()));
            }
        } catch (Throwable t) {
            Agent.say("it is off for " + hash + ", so a kill of this JVM needs an operator: " + t);
        }
    }
}
