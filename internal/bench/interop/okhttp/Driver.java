import java.io.BufferedReader;
import java.io.File;
import java.io.IOException;
import java.io.InputStreamReader;
import java.nio.file.Files;
import java.nio.file.attribute.BasicFileAttributes;
import java.util.Iterator;
import java.util.Random;
import java.util.StringJoiner;
import okhttp3.internal.cache.DiskLruCache;
import okhttp3.internal.io.FileSystem;
import okio.BufferedSink;
import okio.Okio;

/** Runs OkHttp's DiskLruCache: one command a line in, one answer a line out. Tabs separate fields. */
public final class Driver {
  private DiskLruCache cache;
  private int valueCount;

  public static void main(String[] args) throws Exception {
    Driver driver = new Driver();
    BufferedReader in = new BufferedReader(new InputStreamReader(System.in, "UTF-8"));
    for (String line; (line = in.readLine()) != null; ) {
      System.out.println(driver.run(line.split("\t", -1)));
    }
  }

  private Object run(String[] f) throws Exception {
    switch (f[0]) {
      case "open": // dir, appVersion, valueCount, maxSize; answers nanoseconds
        long start = System.nanoTime();
        valueCount = Integer.parseInt(f[3]);
        cache = DiskLruCache.create(
            FileSystem.SYSTEM, new File(f[1]), Integer.parseInt(f[2]), valueCount, Long.parseLong(f[4]));
        cache.initialize();
        return System.nanoTime() - start;
      case "close":
        cache.close();
        cache = null;
        System.gc(); // so that the next open does not pay for this cache
        return "";
      case "commit": // key, values; "-" is not written
        edit(f).commit();
        cache.flush();
        return "";
      case "abort":
        edit(f).abort();
        return "";
      case "begin": // and leave the edit open
        edit(f);
        return "";
      case "get":
        return describe(cache.get(f[1]));
      case "remove":
        return cache.remove(f[1]);
      case "size":
        return cache.size();
      case "list": // least recently used first
        StringJoiner all = new StringJoiner(";");
        for (Iterator<DiskLruCache.Snapshot> i = cache.snapshots(); i.hasNext(); ) {
          all.add(describe(i.next()));
        }
        return all;
      case "rebuild": // key; answers the slowest get in nanoseconds
        return readUntilRebuilt(f[1]);
      case "time-set": // first key, number of keys, bytes; answers nanoseconds each
        return timeSet(Integer.parseInt(f[1]), Integer.parseInt(f[2]), Integer.parseInt(f[3]));
      case "time-get": // number of keys, number of gets, whether to reuse the array; answers nanoseconds each
        return timeGet(Integer.parseInt(f[1]), Integer.parseInt(f[2]), Boolean.parseBoolean(f[3]));
      default:
        throw new IllegalArgumentException(f[0]);
    }
  }

  private DiskLruCache.Editor edit(String[] f) throws IOException {
    DiskLruCache.Editor editor = cache.edit(f[1]);
    for (int i = 0; i < valueCount; i++) {
      if (f[2 + i].equals("-")) continue;
      try (BufferedSink sink = Okio.buffer(editor.newSink(i))) {
        sink.writeUtf8(f[2 + i]);
      }
    }
    return editor;
  }

  private String describe(DiskLruCache.Snapshot snapshot) throws IOException {
    if (snapshot == null) return "";
    try (snapshot) {
      StringJoiner fields = new StringJoiner(",").add(snapshot.key());
      for (int i = 0; i < valueCount; i++) {
        String value = Okio.buffer(snapshot.getSource(i)).readUtf8();
        if (value.length() != snapshot.getLength(i)) throw new IOException("wrong length: " + snapshot.key());
        fields.add(value);
      }
      return fields.toString();
    }
  }

  private long readUntilRebuilt(String key) throws IOException {
    long slowest = 0;
    Object first = journalIdentity();
    for (boolean rebuilt = false; !rebuilt; ) {
      long start = System.nanoTime();
      cache.get(key).close();
      rebuilt = !first.equals(journalIdentity()); // timed too, since it could absorb the wait for the lock
      slowest = Math.max(slowest, System.nanoTime() - start);
    }
    return slowest;
  }

  private Object journalIdentity() throws IOException {
    synchronized (cache) { // there is no journal in the middle of a rebuild
      return Files.readAttributes(new File(cache.getDirectory(), "journal").toPath(), BasicFileAttributes.class).fileKey();
    }
  }

  private static String[] keys(int first, int count) {
    String[] keys = new String[count];
    for (int i = 0; i < count; i++) keys[i] = String.format("%032x", first + i);
    return keys;
  }

  private long timeSet(int first, int count, int size) throws IOException {
    byte[] value = new byte[size];
    new Random(1).nextBytes(value);
    String[] keys = keys(first, count);
    long start = System.nanoTime();
    for (String key : keys) {
      DiskLruCache.Editor editor = cache.edit(key);
      try (BufferedSink sink = Okio.buffer(editor.newSink(0))) {
        sink.write(value);
      }
      editor.commit();
    }
    return (System.nanoTime() - start) / count;
  }

  private long timeGet(int count, int gets, boolean reuse) throws IOException {
    byte[] value = null;
    String[] keys = keys(0, count);
    long start = System.nanoTime();
    for (int i = 0; i < gets; i++) {
      try (DiskLruCache.Snapshot snapshot = cache.get(keys[i % count])) {
        if (value == null || !reuse) value = new byte[(int) snapshot.getLength(0)];
        Okio.buffer(snapshot.getSource(0)).readFully(value);
      }
    }
    return (System.nanoTime() - start) / gets;
  }
}
