/** Writes the header of a new pool's buffer, and reads and checks the header of a buffer that is being attached. */
import { hasCode, show, ZsmallocError } from '../errors.js';
import { Header, type Layout, LAYOUT_VERSION, layoutOf, MAGIC, State } from './words.js';
import { MAX_NAME_LENGTH, type Settings, toSettings } from './options.js';
import { randomWord } from '../platform/host.js';
import { type Geometry, geometryOf } from './size-classes.js';

export const MAX_SCOPES: number = 2 ** 20 - 1;

/** Everything that is fixed when a pool is made: its options, its size classes and where its tables lie. */
export interface Plan {
  readonly settings: Settings;
  readonly geometry: Geometry;
  readonly layout: Layout;
}

export function planFor(settings: Settings, regionBytes: number, maxScopes: number): Plan {
  const geometry = geometryOf(settings.pageSize, settings.chainSize, settings.maxObjectSize);
  return { settings, geometry, layout: layoutOf(settings, geometry.byIndex.length, regionBytes, maxScopes) };
}

function requireSharedMemory(): void {
  if (typeof SharedArrayBuffer === 'function') return;
  throw new ZsmallocError(
    'ERR_ZS_UNSUPPORTED',
    'There is no SharedArrayBuffer here. Serve the page over HTTPS or from localhost, with the headers ' +
      '"Cross-Origin-Opener-Policy: same-origin" and "Cross-Origin-Embedder-Policy: require-corp" (COOP and COEP).',
  );
}

function reserve(bytes: number): SharedArrayBuffer {
  try {
    return new SharedArrayBuffer(bytes);
  } catch (cause) {
    throw new ZsmallocError(
      'ERR_ZS_OUT_OF_MEMORY',
      `The system refused a buffer of ${bytes} bytes for the pages and their metadata. Lower capacity, maxObjects or a cache's maxEntries.`,
      { cause },
    );
  }
}

/** Bytes that lie at an offset. */
export interface Part {
  readonly at: number;
  readonly bytes: Uint8Array;
}

/** A new pool's memory: its length, and the few parts of it that are not zeros. */
export interface Image {
  readonly totalBytes: number;
  readonly parts: readonly Part[];
}

/** Makes the buffer for `Pool.create`. If the system refuses the memory for the scope tables, the pool gets no scopes. */
export function createPoolBuffer(settings: Settings): SharedArrayBuffer {
  try {
    return createBuffer(poolImage(settings));
  } catch (error) {
    if (!hasCode(error, 'ERR_ZS_OUT_OF_MEMORY')) throw error;
    return createBuffer(imageOf(settings, 0, 0, []));
  }
}

/** The image of a pool that has scopes and no extension region. */
export function poolImage(settings: Settings): Image {
  return imageOf(settings, 0, Math.max(1024, Math.min(MAX_SCOPES, settings.maxObjects >> 3)), []);
}

/** Only the image's parts are written, so the system commits no other memory. */
export function createBuffer({ totalBytes, parts }: Image): SharedArrayBuffer {
  requireSharedMemory();
  const buffer = reserve(totalBytes);
  for (const { at, bytes } of parts) new Uint8Array(buffer, at, bytes.length).set(bytes);
  return buffer;
}

/** An empty pool is all zeros but for its header. The offsets of `regionParts` count from the extension region's start. */
export function imageOf(
  settings: Settings,
  regionBytes: number,
  maxScopes: number,
  regionParts: readonly Part[],
): Image {
  const regionLines = Math.ceil(regionBytes / 64);
  const { totalBytes, regionByte } = planFor(settings, regionLines * 64, maxScopes).layout;
  const words = new Int32Array(Header.Description);
  words[Header.Magic] = MAGIC;
  words[Header.Version] = LAYOUT_VERSION;
  words[Header.IdLow] = randomWord();
  words[Header.IdHigh] = randomWord();
  words[Header.FirstGeneration] = randomWord() & State.GenerationMask;
  words[Header.Pages] = settings.capacity / settings.pageSize;
  words[Header.PageSize] = settings.pageSize;
  words[Header.ChainSize] = settings.chainSize;
  words[Header.MaxObjectSize] = settings.maxObjectSize;
  words[Header.MaxScopes] = maxScopes;
  words[Header.MaxObjects] = settings.maxObjects;
  words[Header.MaxThreads] = settings.maxThreads;
  words[Header.MaxMappings] = settings.maxMappings;
  words[Header.LockTimeoutMs] = settings.lockTimeoutMs;
  words[Header.RegionLines] = regionLines;
  words[Header.NameLength] = settings.name.length;
  for (let i = 0; i < settings.name.length; i++) words[Header.Name + i] = settings.name.charCodeAt(i);
  const inRegion = regionParts.map(({ at, bytes }: Part): Part => ({ at: regionByte + at, bytes }));
  return { totalBytes, parts: [{ at: 0, bytes: new Uint8Array(words.buffer) }, ...inRegion] };
}

export function badBuffer(reason: string): ZsmallocError {
  return new ZsmallocError(
    'ERR_ZS_BAD_BUFFER',
    `Cannot attach: ${reason}. Pass the "buffer" of what create() returned, from the same version of zsmalloc.`,
  );
}

/** The header of `buffer`, if it is a pool of this layout version. */
export function headerOf(buffer: unknown): Int32Array<SharedArrayBuffer> {
  requireSharedMemory();
  const bytes = sharedLength(buffer);
  if (bytes < 0) throw badBuffer(`${show(buffer)} is not a SharedArrayBuffer`);
  if (bytes < Header.Words * 4) throw badBuffer(`a buffer of ${bytes} bytes is too small for a pool`);
  const words = new Int32Array(buffer as SharedArrayBuffer, 0, Header.Words);
  if (words[Header.Magic] !== MAGIC) throw badBuffer('the buffer holds no pool');
  if (words[Header.Version] !== LAYOUT_VERSION) {
    throw badBuffer(`the pool has layout version ${words[Header.Version]}, and this code reads ${LAYOUT_VERSION}`);
  }
  return words;
}

/** The length of a SharedArrayBuffer of any realm, or -1 for anything else. */
export function sharedLength(value: unknown): number {
  try {
    return Reflect.get(SharedArrayBuffer.prototype, 'byteLength', value);
  } catch (error) {
    if (error instanceof RangeError) throw error;
    return -1;
  }
}

/** Throws `ERR_ZS_BAD_BUFFER` unless the header is that of a pool of `bytes`. */
export function readPlan(header: Int32Array, bytes: number = header.buffer.byteLength): Plan {
  let name = '';
  for (let i = 0; i < Math.min(header[Header.NameLength], MAX_NAME_LENGTH); i++) {
    name += String.fromCharCode(header[Header.Name + i]);
  }
  let settings: Settings;
  try {
    settings = toSettings({
      name,
      capacity: header[Header.Pages] * header[Header.PageSize],
      pageSize: header[Header.PageSize],
      chainSize: header[Header.ChainSize],
      maxObjectSize: header[Header.MaxObjectSize],
      maxObjects: header[Header.MaxObjects],
      maxThreads: header[Header.MaxThreads],
      maxMappings: header[Header.MaxMappings],
      lockTimeoutMs: header[Header.LockTimeoutMs],
    });
  } catch (error) {
    throw hasCode(error, 'ERR_ZS_INVALID_ARGUMENT') ? badBuffer("the pool's header is damaged") : error;
  }
  const plan = planFor(settings, (header[Header.RegionLines] >>> 0) * 64, header[Header.MaxScopes] & MAX_SCOPES);
  if (plan.layout.totalBytes !== bytes) {
    throw badBuffer(`the pool needs ${plan.layout.totalBytes} bytes, and the buffer has ${bytes}`);
  }
  return plan;
}
