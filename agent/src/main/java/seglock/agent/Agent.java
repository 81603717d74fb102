package seglock.agent;

import java.lang.instrument.Instrumentation;
import java.util.Set;
import java.util.concurrent.ConcurrentHashMap;

/**
 * Has a JVM record what it holds on each persisted Chronicle Map, so that seglock can tell what it left when it is
 * killed. The agent judges and mends nothing. Whatever fails, the application goes on as it would without it.
 */
public final class Agent {
    private static final Set<String> SAID = ConcurrentHashMap.newKeySet();

    private Agent() {}

    /** The only option is {@code repair=PROGRAM} or {@code repair=off}. */
    public static void premain(String option, Instrumentation instrumentation) {
        if (!"Linux".equals(System.getProperty("os.name")) || !System.getProperty("os.arch").matches("amd64|aarch64")) {
            say("it is off, since it needs Linux on amd64 or aarch64");
            return;
        }
        if (option != null && option.startsWith("repair=")) {
            Watcher.program = option.substring("repair=".length());
        } else if (option != null && !option.isEmpty()) {
            say("the option \"" + option + "\" is ignored: there are only repair=PROGRAM and repair=off");
        }
        instrumentation.addTransformer(new Rewriter());
    }

    /** Prints a line on standard error, unless it has done so before. */
    static void say(String text) {
        if (SAID.add(text)) {
            System.err.println("seglock agent: " + text);
        }
    }
}
