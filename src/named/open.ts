/** `open`: attaches to the memory of a name, and first makes or replaces it where the options ask for that. */
import { orDefault, toChoice } from '../arguments.js';
import { hasCode, invalidArgument, printable, show, ZsmallocError } from '../errors.js';
import type { Image } from '../layout/header.js';
import { Header } from '../layout/words.js';
import { connectToFile } from './connection.js';
import { createFile } from './create.js';
import { withCodes } from './failures.js';
import { bootId, type Description, encodeDescription, type Verdict, withFileOf } from './inspect.js';
import { loadLibc } from './libc.js';
import { assertMappable } from './mapping.js';
import { pathOf, type Place, toPlace, withNameLock } from './names.js';

/** All that is needed to make a pool, or a structure on one. */
export interface Blueprint {
  readonly image: Image;
  /** The options with their defaults filled in. Those that the others follow from come first, for the error's sake. */
  readonly options: Readonly<Record<string, unknown>>;
}

export interface Opener<T> {
  /** `'pool'`, `'channel'` or `'cache'`. */
  readonly kind: string;
  /** Checks the options of `create`. */
  blueprint(options: Record<string, unknown>): Blueprint;
  attach(buffer: SharedArrayBuffer): T;
}

/** Making many GiB takes seconds, so a short `lockTimeoutMs` does not cut the wait for another maker short. */
const LEAST_WAIT_FOR_MAKER_MS = 10_000;

interface Request {
  readonly place: Place;
  readonly kind: string;
  /** It is `undefined` for a caller that only attaches. */
  readonly wanted: { readonly image: Image; readonly description: Description } | undefined;
  readonly mayReplace: boolean;
}

export function openByName<T>(name: unknown, given: unknown, opener: Opener<T>): T {
  if (typeof given !== 'object' || given === null || Array.isArray(given))
    throw invalidArgument('options', 'an object', given);
  const { directory, ifDifferent, ...options } = given as Record<string, unknown>;
  const place = toPlace(name, directory);
  const mayReplace = toChoice('ifDifferent', orDefault(ifDifferent, 'throw'), ['throw', 'replace']) === 'replace';
  if (options.name !== undefined && options.name !== name)
    throw invalidArgument('The option name', 'left out, since the first argument is the name', options.name);
  const isMaker = Object.entries(options).some(([key, value]) => key !== 'name' && value !== undefined);
  const blueprint = isMaker ? opener.blueprint({ ...options, name }) : undefined;
  loadLibc();
  const request = {
    place,
    kind: opener.kind,
    wanted: blueprint && withCodes(place, () => describe(opener.kind, blueprint)),
    mayReplace,
  };
  const timeoutMs = Math.max(LEAST_WAIT_FOR_MAKER_MS, Number(blueprint?.options.lockTimeoutMs ?? 0));
  for (;;) {
    const locator = withCodes(
      place,
      () => connectIfMatching(request) ?? withNameLock(place, timeoutMs, () => makeAndConnect(request)),
    );
    try {
      if (locator !== undefined) return opener.attach(locator);
    } catch (error) {
      // Another process has destroyed it since, and has freed the name first.
      if (!hasCode(error, 'ERR_ZS_CLOSED')) throw error;
    }
  }
}

function describe(kind: string, { image, options }: Blueprint): Request['wanted'] {
  const texts = Object.entries(options).filter(([key]) => key !== 'name');
  const description = {
    kind,
    options: Object.fromEntries(texts.map(([key, value]) => [key, String(value)])),
    boot: bootId(),
  };
  const part = { at: 4 * Header.Description, bytes: encodeDescription(description) };
  return { image: { ...image, parts: [...image.parts, part] }, description };
}

/** Returns `undefined` if the name is to be given to a new file, and throws if it can neither be used nor given. */
function connectIfMatching(request: Request): SharedArrayBuffer | undefined {
  const { place, wanted } = request;
  const locator = withFileOf(place, (file: Verdict, descriptor: number | undefined): SharedArrayBuffer | undefined => {
    if (file.state === 'destroyed') return undefined;
    const difference = file.state === 'usable' ? differenceOf(file.description, request) : file.reason;
    if (difference === undefined && file.state === 'usable')
      return connectToFile(place, file, descriptor as number).locator;
    if (file.state !== 'refused' && request.mayReplace && wanted !== undefined) return undefined;
    const replace = file.state === 'refused' ? '' : "give the options of create with ifDifferent: 'replace', ";
    throw new ZsmallocError(
      'ERR_ZS_BAD_BUFFER',
      `Cannot open ${show(place.name)}: ${printable(`the file ${pathOf(place)} ${difference}`)}. Nothing was changed. ` +
        `Use another name, ${replace}or run "zsmalloc remove ${place.name}".`,
    );
  });
  if (locator !== undefined || wanted !== undefined) return locator;
  throw new ZsmallocError(
    'ERR_ZS_NOT_FOUND',
    `There is no ${request.kind} named ${show(place.name)} in ${show(place.directory)}. To make it, give the options of create.`,
  );
}

/** The caller holds the name's lock. Connecting under it keeps two processes from replacing each other's file for ever. */
function makeAndConnect(request: Request): SharedArrayBuffer | undefined {
  const { place, wanted } = request;
  const madeByAnother = connectIfMatching(request);
  if (madeByAnother !== undefined || wanted === undefined) return madeByAnother;
  assertMappable(place.name, wanted.image.totalBytes);
  createFile(place, wanted.image, withFileOf(place, () => true) ?? false);
  return connectIfMatching({ ...request, mayReplace: false });
}

function differenceOf(found: Description, { kind, wanted }: Request): string | undefined {
  if (found.kind !== kind) return `holds a ${found.kind}, and not a ${kind}`;
  const options = wanted?.description.options ?? {};
  const key = Object.keys(options).find((option) => options[option] !== found.options[option]);
  return key === undefined ? undefined : `was made with ${key} ${found.options[key]}, and not ${options[key]}`;
}
