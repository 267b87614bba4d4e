/** Strings as UTF-8. The coders are made when they are first wanted, since an AudioWorklet has none. */
import { invalidArgument, ZsmallocError } from '../errors.js';

let encoder: TextEncoder | undefined;
let decoder: TextDecoder | undefined;

function demandCoders(): void {
  if (typeof TextEncoder === 'function') return;
  throw new ZsmallocError('ERR_ZS_UNSUPPORTED', 'There is no TextEncoder here, as in an AudioWorklet. Use bytes.');
}

/** The UTF-8 of `text`: a view of the start of `scratch` if it is sure to fit there, and else new bytes. */
export function utf8Of(text: string, scratch: Uint8Array<ArrayBuffer>): Uint8Array {
  if (!text.isWellFormed()) {
    throw invalidArgument('A string value', 'well-formed, with no lone surrogate (see toWellFormed)', text);
  }
  encoder ??= (demandCoders(), new TextEncoder());
  if (text.length * 3 > scratch.length) return encoder.encode(text);
  return scratch.subarray(0, encoder.encodeInto(text, scratch).written);
}

/** Browsers refuse shared memory here. A leading U+FEFF is part of the text, and what is not UTF-8 becomes U+FFFD. */
export function textOf(bytes: Uint8Array<ArrayBuffer>): string {
  decoder ??= (demandCoders(), new TextDecoder('utf-8', { ignoreBOM: true }));
  return decoder.decode(bytes);
}
