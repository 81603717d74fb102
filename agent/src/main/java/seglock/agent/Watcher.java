package seglock.agent;

import java.io.Closeable;
import java.io.File;
import java.io.IOException;
import java.lang.ProcessBuilder.Redirect;
import java.net.URI;

/** Keeps {@code seglock repair --watch} running for one map. That ends when its input does, and so with the map or the JVM. */
final class Watcher implements Closeable {
    /** What the option names, "off", or null. */
    static String program;

    private Process process;
    private volatile boolean closed;

    static Watcher start(File map) {
        Watcher watcher = new Watcher();
        if (!"off".equals(program)) {
            Thread thread = new Thread(() -> watcher.supervise(map), "seglock watcher of " + map.getName());
            thread.setDaemon(true);
            thread.start();
        }
        return watcher;
    }

    private static String findProgram() {
        if (program != null) {
            return program;
        }
        String url = String.valueOf(ClassLoader.getSystemResource("seglock/agent/Watcher.class"));
        if (url.startsWith("jar:file:")) {
            File beside = new File(new File(URI.create(url.substring("jar:".length(), url.lastIndexOf("!/")))).getParentFile(), "seglock");
            if (beside.isFile() && beside.canExecute()) {
                return beside.getPath();
            }
        }
        return "seglock";
    }

    private void supervise(File map) {
        ProcessBuilder command = new ProcessBuilder(findProgram(), "repair", "--watch", "--until-eof", map.getPath())
                .redirectOutput(new File("/dev/null")).redirectError(Redirect.INHERIT);
        try {
            while (!closed) {
                Thread.sleep(runOnce(command, map) ? 10 : 5000);
            }
        } catch (InterruptedException e) {
            Agent.say("nobody repairs " + map + " once its watcher ends, since the thread that restarts it was interrupted");
        }
    }

    /** Returns false after a failure, which a signal is not. */
    private boolean runOnce(ProcessBuilder command, File map) throws InterruptedException {
        try {
            Process running = restart(command);
            if (running == null) {
                return true;
            }
            int code = running.waitFor();
            running.getOutputStream().close();
            if (code == 0 || code >= 128) {
                return true;
            }
            Agent.say("nobody repairs " + map + " for now, since seglock has exited with " + code);
            command.redirectError(new File("/dev/null"));
        } catch (IOException e) {
            Agent.say("nobody will repair a map unless you run `seglock repair --watch`. Put seglock beside the jar or on the PATH, "
                    + "or give the option repair=PROGRAM or repair=off: " + e.getMessage());
        }
        return false;
    }

    private synchronized Process restart(ProcessBuilder command) throws IOException {
        process = closed ? null : command.start();
        return process;
    }

    @Override
    public synchronized void close() throws IOException {
        closed = true;
        if (process != null) {
            process.getOutputStream().close();
        }
    }
}
