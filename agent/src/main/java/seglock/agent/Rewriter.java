package seglock.agent;

import java.lang.instrument.ClassFileTransformer;
import java.math.BigInteger;
import java.security.MessageDigest;
import java.security.ProtectionDomain;
import java.util.Arrays;
import java.util.Collections;
import java.util.List;
import java.util.Set;
import java.util.WeakHashMap;
import org.objectweb.asm.ClassReader;
import org.objectweb.asm.ClassVisitor;
import org.objectweb.asm.ClassWriter;
import org.objectweb.asm.Label;
import org.objectweb.asm.MethodVisitor;
import org.objectweb.asm.Opcodes;

/** Makes two of Chronicle's classes call {@link Hooks}, if they are byte for byte those of a release that was tested. */
final class Rewriter implements ClassFileTransformer, Opcodes {
    private static final String STRATEGY = "net/openhft/chronicle/algo/locks/VanillaReadWriteUpdateWithWaitsLockingStrategy";
    private static final String HASH = "net/openhft/chronicle/hash/impl/VanillaChronicleHash";
    private static final String HOOKS = "seglock/agent/Hooks";

    /** The start of the SHA-256 of each class in 2026.1, 3.27ea2 and 3.20.84. */
    private static final List<Long> KNOWN = Arrays.asList(
            0xdc64e2f82a0b3204L, 0xf76bb8ec46cc5a92L, 0xca668edc242bd0aaL, 0xb39d3a89c8bf4ca4L, 0xe90ffcf7adf76749L);

    private static final Set<ClassLoader> COUNTING = Collections.synchronizedSet(Collections.newSetFromMap(new WeakHashMap<>()));

    /** Reports whether the locks of a map go through the hooks. */
    static boolean counts(Class<?> hash) throws ClassNotFoundException {
        return COUNTING.contains(Class.forName(STRATEGY.replace('/', '.'), true, hash.getClassLoader()).getClassLoader());
    }

    @Override
    public byte[] transform(ClassLoader loader, String name, Class<?> redefined, ProtectionDomain domain, byte[] bytes) {
        if (!STRATEGY.equals(name) && !HASH.equals(name)) {
            return null;
        }
        try {
            if (!KNOWN.contains(new BigInteger(Arrays.copyOf(MessageDigest.getInstance("SHA-256").digest(bytes), 8)).longValue())) {
                Agent.say("it is off, since it does not know this release of Chronicle Map; it knows 2026.1, 3.27ea2 and 3.20.84");
                return null;
            }
            if (Class.forName(Hooks.class.getName(), false, loader) != Hooks.class) {
                throw new ClassNotFoundException("Chronicle's class loader has another copy of the agent");
            }
            ClassWriter writer = new ClassWriter(ClassWriter.COMPUTE_MAXS);
            new ClassReader(bytes).accept(new ClassVisitor(ASM9, writer) {
                @Override
                public MethodVisitor visitMethod(int access, String method, String type, String signature, String[] thrown) {
                    MethodVisitor next = super.visitMethod(access, method, type, signature, thrown);
                    return HASH.equals(name) ? ofHash(method, next) : ofStrategy(method, next);
                }
            }, 0);
            byte[] rewritten = writer.toByteArray();
            if (STRATEGY.equals(name)) {
                COUNTING.add(loader);
            }
            return rewritten;
        } catch (Exception | LinkageError e) {
            Agent.say("it is off: " + e);
            return null;
        }
    }

    /** Every change of a word is one of three methods, each (access, base, address, expected, next). */
    private static MethodVisitor ofStrategy(String method, MethodVisitor next) {
        if (!method.matches("cas(Lock|Count|Wait)Word")) {
            return next;
        }
        boolean wide = method.equals("casLockWord");
        return new MethodVisitor(ASM9, next) {
            @Override
            public void visitCode() {
                // if ((result = Hooks.method(base, address, expected, next)) >= 0) return result != 0;
                Label notRecorded = new Label();
                super.visitCode();
                visitVarInsn(ALOAD, 1);
                visitVarInsn(LLOAD, 2);
                visitVarInsn(wide ? LLOAD : ILOAD, 4);
                visitVarInsn(wide ? LLOAD : ILOAD, wide ? 6 : 5);
                visitMethodInsn(INVOKESTATIC, HOOKS, method, "(Ljava/lang/Object;J" + (wide ? "JJ" : "II") + ")I", false);
                visitInsn(DUP);
                visitJumpInsn(IFLT, notRecorded);
                visitInsn(IRETURN);
                visitLabel(notRecorded);
                visitFrame(F_SAME1, 0, null, 1, new Object[] {INTEGER});
                visitInsn(POP);
            }
        };
    }

    private static MethodVisitor ofHash(String method, MethodVisitor next) {
        return new MethodVisitor(ASM9, next) {
            @Override
            public void visitCode() {
                super.visitCode();
                if (method.equals("registerCleaner")) { // the map is open and has its file lock, and no thread uses it yet
                    visitVarInsn(ALOAD, 0);
                    super.visitMethodInsn(INVOKESTATIC, HOOKS, "opened", "(Ljava/lang/Object;)V", false);
                }
            }

            @Override
            public void visitMethodInsn(int opcode, String owner, String callee, String type, boolean isInterface) {
                if (callee.equals("mapTierBulks")) {
                    super.visitMethodInsn(INVOKESTATIC, HOOKS, callee, "(Ljava/lang/Object;I)V", false);
                } else {
                    super.visitMethodInsn(opcode, owner, callee, type, isInterface);
                }
            }
        };
    }
}
