package seglock.agent;

import java.io.Closeable;
import java.io.File;
import java.io.IOException;
import java.lang.reflect.Field;
import java.lang.reflect.InvocationTargetException;
import java.lang.reflect.Method;
import java.util.List;

/** A VanillaChronicleHash, which the agent's class loader cannot see, by reflection. */
final class Hash {
    private final Object map;
    private final Class<?> type;

    Hash(Object map) {
        Class<?> c = map.getClass();
        while (!c.getName().endsWith(".VanillaChronicleHash")) {
            c = c.getSuperclass();
        }
        this.map = map;
        type = c;
    }

    <T> T get(String name, Class<T> as) throws ReflectiveOperationException {
        return as.cast(field(name).get(map));
    }

    private Field field(String name) throws NoSuchFieldException {
        Field field = type.getDeclaredField(name);
        field.setAccessible(true);
        return field;
    }

    /**
     * Has a task done when the map is closed. Chronicle runs such tasks even if it has failed to close a context, whose
     * thread then goes on using the map. It keeps a task that throws for the next time.
     */
    void onClose(Closeable task) throws Throwable {
        Object resources = get("resources", Object.class); // not the map, which has to be left to the collector
        Field contexts = resources.getClass().getSuperclass().getDeclaredField("contexts");
        contexts.setAccessible(true);
        call("addCloseable", Closeable.class, () -> {
            try {
                if (contexts.get(resources) != null) {
                    throw new IOException("the map is still in use");
                }
            } catch (IllegalAccessException e) {
                throw new IOException(e);
            }
            task.close();
        });
    }

    <T> void call(String name, Class<T> parameter, T argument) throws Throwable {
        Method method = type.getDeclaredMethod(name, parameter);
        method.setAccessible(true);
        try {
            method.invoke(map, argument);
        } catch (InvocationTargetException e) {
            throw e.getCause();
        }
    }

    ClassLoader loader() {
        return type.getClassLoader();
    }

    /** Returns its real path, or null if it is not persisted. */
    File file() throws ReflectiveOperationException {
        return get("file", File.class);
    }

    long address() throws ReflectiveOperationException {
        return (Long) type.getMethod("bsAddress").invoke(map);
    }

    boolean replicated() throws ClassNotFoundException {
        return Class.forName("net.openhft.chronicle.map.ReplicatedChronicleMap", false, loader()).isInstance(map);
    }

    List<?> bulks() throws ReflectiveOperationException {
        return get("tierBulkOffsets", List.class);
    }

    void setBulks(List<?> bulks) throws ReflectiveOperationException {
        field("tierBulkOffsets").set(map, bulks);
    }

    /** Returns how many bulks lie within the mapping that was made when it was opened. */
    long mappedBulks() throws ReflectiveOperationException {
        Field store = field("bs");
        long length = (Long) store.getType().getMethod("capacity").invoke(store.get(map));
        return (length - (Long) type.getMethod("sizeInBytesWithoutTiers").invoke(map)) / get("tierBulkSizeInBytes", Long.class);
    }

    @Override
    public String toString() {
        try {
            return String.valueOf(file());
        } catch (ReflectiveOperationException e) {
            return "a map";
        }
    }
}
