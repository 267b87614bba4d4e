/** Declares the types of what `SharedCache.load` reads. */
import type { Bytes } from '../../arguments.js';

/** A `ReadableStream` of bytes, spelled out so that the types need neither Node's nor the DOM's. */
export interface SnapshotStream {
  getReader(): {
    read(): Promise<{ done: boolean; value?: Bytes | undefined }>;
    cancel(): Promise<void>;
    releaseLock(): void;
  };
}

/** A whole snapshot, or its chunks. */
export type SnapshotSource = Bytes | Iterable<Bytes> | AsyncIterable<Bytes> | SnapshotStream;
