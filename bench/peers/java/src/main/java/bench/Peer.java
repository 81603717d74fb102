package bench;

import static bench.Arena.*;

import com.sun.management.ThreadMXBean;
import java.io.BufferedReader;
import java.io.InputStreamReader;
import java.lang.management.CompilationMXBean;
import java.lang.management.ManagementFactory;
import java.util.concurrent.ExecutorService;
import java.util.concurrent.Executors;
import java.util.function.IntSupplier;

/** The Java worker. The Go package golang describes the protocol and the jobs. */
public final class Peer {
    private static final CompilationMXBean JIT = ManagementFactory.getCompilationMXBean();
    private static final ThreadMXBean THREADS = (ThreadMXBean) ManagementFactory.getThreadMXBean();
    private static final ExecutorService POOL = Executors.newCachedThreadPool();

    public static void main(String[] args) throws Exception {
        Thread.setDefaultUncaughtExceptionHandler((thread, e) -> {
            e.printStackTrace();
            System.exit(1);
        });
        var in = new BufferedReader(new InputStreamReader(System.in));
        for (String line; (line = in.readLine()) != null; ) {
            String[] words = line.split(" ", 2);
            int index = Integer.parseInt(words[0]);
            if (words[1].equals("program word") || words[1].matches("(get|put) .*")) { // a process may have several
                POOL.execute(() -> play(words[1], index));
            } else if (index >= 0) {
                play(words[1], index);
            } else {
                command(words[1]);
                System.out.println("ok");
            }
        }
        POOL.shutdown();
    }

    private static void command(String job) throws Exception {
        switch (job) {
            case "init" -> Locks.read();
            case "lock word" -> Locks.LOCK.writeLock(WORD);
            case "unlock word" -> Locks.LOCK.writeUnlock(WORD);
            case "park word" -> Locks.park();
            case "join" -> Locks.join();
            case "create longs", "create writes", "create strings", "create small", "create 4096", "create 10GiB" ->
                    Maps.create(job.split(" ")[1]);
            case "empty longs", "empty strings" -> Maps.million(job.endsWith("longs")).close();
            case "put-all longs", "put-all strings" -> Maps.putAll(job.endsWith("longs"));
            default -> throw new IllegalArgumentException(job);
        }
    }

    private static void play(String job, int index) {
        long slot = slot(index);
        Runnable loop = switch (job) {
            case "read word" -> repeat(slot, Locks::read);
            case "update word" -> repeat(slot, Locks::update);
            case "write word" -> repeat(slot, Locks::write);
            case "section word" -> repeat(slot, Locks::section);
            case "contend word" -> repeat(slot, () -> Locks.contend(slot));
            case "probe word" -> repeat(slot, () -> Locks.probe(slot, false));
            case "probe-updating word" -> repeat(slot, () -> Locks.probe(slot, true));
            case "program word" -> repeat(slot, new Program(index)::run);
            case "get longs word" -> repeat(slot, new Maps("longs", index)::getLongs);
            case "get strings word" -> repeat(slot, new Maps("strings", index)::getStrings);
            case "put writes word" -> repeat(slot, new Maps("writes", index)::put);
            case "put-remove writes word" -> repeat(slot, new Maps("writes", index)::putAndRemove);
            case "hold word" -> () -> {
                repeat(slot, () -> Locks.hold(slot)).run();
                Locks.endHolds();
            };
            case "follow word" -> () -> {
                while (Locks.follow(slot)) {
                    add(slot + OPS, 1);
                }
            };
            default -> throw new IllegalArgumentException(job);
        };
        Locks.dice = index;
        MEM.getAndAddLong(null, ARRIVED, 1);
        long compiling = JIT.getTotalCompilationTime(), allocated = THREADS.getCurrentThreadAllocatedBytes();
        while (load(PHASE) == GATHERING) {
            Thread.onSpinWait();
        }
        loop.run();
        store(slot + ALLOCATED, THREADS.getCurrentThreadAllocatedBytes() - allocated);
        store(slot + COMPILING, JIT.getTotalCompilationTime() - compiling);
        System.out.println("ok");
    }

    private static Runnable repeat(long slot, IntSupplier batch) {
        return () -> {
            do {
                add(slot + OPS, batch.getAsInt());
            } while (running());
        };
    }
}
