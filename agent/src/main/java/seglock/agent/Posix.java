package seglock.agent;

import java.io.IOException;
import java.io.RandomAccessFile;
import java.lang.reflect.Method;
import java.util.function.BooleanSupplier;

/**
 * The system calls that Java lacks, through the JNA that Chronicle brings along.
 *
 * <p>A FileLock is lost when the application closes any descriptor of its file. These locks belong to the open file,
 * and a mapping of it keeps them even if its descriptor is closed.
 */
final class Posix {
    static final int SHARED = 0, EXCLUSIVE = 1;
    private static final int UNLOCKED = 2, F_SETFD = 2, FD_CLOEXEC = 1, F_SETLK = 6, F_OFD_GETLK = 36, F_OFD_SETLK = 37, LOCK_EX_NB = 6, LOCK_UN = 8;

    private final Method lookUp, invoke;

    Posix(ClassLoader loader) throws ReflectiveOperationException {
        Class<?> function = Class.forName("com.sun.jna.Function", true, loader);
        lookUp = function.getMethod("getFunction", String.class, String.class);
        invoke = function.getMethod("invokeInt", Object[].class);
    }

    private int call(String name, Object... arguments) throws IOException {
        try {
            if (arguments.length > 0) {
                arguments[0] = Memory.numberOf(((RandomAccessFile) arguments[0]).getFD());
            }
            return (Integer) invoke.invoke(lookUp.invoke(null, "c", name), (Object) arguments);
        } catch (Throwable t) {
            throw new IOException(name + ": " + t, t);
        }
    }

    /** Returns a struct flock. */
    private static long[] range(int kind, long start, long length) {
        return new long[] {kind, start, length, 0};
    }

    int pid() throws IOException {
        return call("getpid");
    }

    void lock(RandomAccessFile file, long at, int kind) throws IOException {
        call("fcntl", file, F_SETFD, FD_CLOEXEC); // or a child that native code starts would keep the lock
        if (call("fcntl", file, F_OFD_SETLK, range(kind, at, 1)) != 0) {
            throw new IOException("the kernel refuses an open-file-description lock");
        }
    }

    /** If the descriptor is closed, the lock ends with the mapping. */
    void unlock(RandomAccessFile file, long at) throws IOException {
        call("fcntl", file, F_OFD_SETLK, range(UNLOCKED, at, 1));
    }

    /** It is true when in doubt. */
    boolean isLocked(RandomAccessFile file, long at) throws IOException {
        long[] lock = range(SHARED, at, 1);
        return call("fcntl", file, F_OFD_GETLK, lock) != 0 || (short) lock[0] != UNLOCKED;
    }

    void dropClassicLocks(RandomAccessFile file) throws IOException {
        call("fcntl", file, F_SETLK, range(UNLOCKED, 0, 0));
    }

    /** Does a task unless a repair of the map is running, whose count must not lose a ledger. */
    boolean inTurn(RandomAccessFile map, BooleanSupplier task) {
        try {
            if (call("flock", map, LOCK_EX_NB) != 0) {
                return false;
            }
            try {
                return task.getAsBoolean();
            } finally {
                call("flock", map, LOCK_UN);
            }
        } catch (IOException e) {
            return false;
        }
    }
}
