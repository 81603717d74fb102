package seglock.agent;

import static java.lang.invoke.MethodType.methodType;

import java.io.FileDescriptor;
import java.lang.invoke.MethodHandle;
import java.lang.invoke.MethodHandles;
import java.lang.reflect.Field;
import java.nio.Buffer;

/** sun.misc.Unsafe, as Chronicle itself uses it. Constant handles cost nothing once compiled, and need no internal API of javac. */
final class Memory {
    private static final MethodHandle SWAP_INT = unsafe("compareAndSwapInt", boolean.class, Object.class, long.class, int.class, int.class);
    private static final MethodHandle SWAP_LONG = unsafe("compareAndSwapLong", boolean.class, Object.class, long.class, long.class, long.class);
    private static final MethodHandle ADD = unsafe("getAndAddLong", long.class, Object.class, long.class, long.class);
    private static final MethodHandle GET_INT = unsafe("getIntVolatile", int.class, Object.class, long.class);
    private static final MethodHandle GET_LONG = unsafe("getLongVolatile", long.class, Object.class, long.class);
    private static final MethodHandle OFFSET = unsafe("objectFieldOffset", long.class, Field.class);

    private Memory() {}

    private static MethodHandle unsafe(String name, Class<?> result, Class<?>... parameters) {
        try {
            Field field = Class.forName("sun.misc.Unsafe").getDeclaredField("theUnsafe");
            field.setAccessible(true);
            return MethodHandles.lookup().bind(field.get(null), name, methodType(result, parameters));
        } catch (ReflectiveOperationException e) {
            throw new IllegalStateException(e);
        }
    }

    static boolean compareAndSwap(long address, int expected, int next) throws Throwable {
        return (boolean) SWAP_INT.invokeExact((Object) null, address, expected, next);
    }

    static boolean compareAndSwap(long address, long expected, long next) throws Throwable {
        return (boolean) SWAP_LONG.invokeExact((Object) null, address, expected, next);
    }

    static long increment(long address) throws Throwable {
        return (long) ADD.invokeExact((Object) null, address, 1L);
    }

    static int getInt(long address) throws Throwable {
        return (int) GET_INT.invokeExact((Object) null, address);
    }

    static boolean isZero(long address) {
        try {
            return (long) GET_LONG.invokeExact((Object) null, address) == 0;
        } catch (Throwable t) {
            return false;
        }
    }

    static long addressOf(Buffer direct) throws Throwable {
        return (long) GET_LONG.invokeExact((Object) direct, (long) OFFSET.invokeExact(Buffer.class.getDeclaredField("address")));
    }

    static int numberOf(FileDescriptor descriptor) throws Throwable {
        return (int) GET_INT.invokeExact((Object) descriptor, (long) OFFSET.invokeExact(FileDescriptor.class.getDeclaredField("fd")));
    }
}
