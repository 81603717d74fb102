import static java.nio.file.StandardOpenOption.READ;
import static java.nio.file.StandardOpenOption.WRITE;

import java.nio.channels.FileChannel;
import java.nio.file.Path;
import net.openhft.chronicle.bytes.BytesStore;
import net.openhft.chronicle.hash.impl.BigSegmentHeader;

/**
 * Counter FILE N increments the number at offset 8 of FILE N times, under the lock at offset 0.
 * It needs chronicle-map on the class path, and the options in fixtures/jvm.flags.
 */
public class Counter {
    public static void main(String[] args) throws Exception {
        try (var file = FileChannel.open(Path.of(args[0]), READ, WRITE)) {
            // The address is good for as long as the mapping is reachable.
            var memory = BytesStore.wrap(file.map(FileChannel.MapMode.READ_WRITE, 0, 16));
            long word = memory.addressForWrite(0);
            for (int n = Integer.parseInt(args[1]); n > 0; n--) {
                BigSegmentHeader.INSTANCE.writeLock(word);
                try {
                    memory.writeLong(8, memory.readLong(8) + 1);
                } finally {
                    BigSegmentHeader.INSTANCE.writeUnlock(word);
                }
            }
        }
    }
}
