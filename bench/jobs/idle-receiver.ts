/** A program for any runtime. It receives from a named channel until that closes, and prints a `Receipt` for each message. */
import { Channel } from 'zsmalloc/channel';
import { processorTime, systemTime } from '../harness/system-clocks.js';

export interface Receipt {
  /** When the receiver had the message. */
  readonly time: number;
  readonly processorTime: number;
}

const [name, directory, way] = process.argv.slice(2);
const channel = Channel.open(name, { directory });
const receipts: Receipt[] = [];
const note = (): void => void receipts.push({ time: systemTime(), processorTime: processorTime() });

if (way === 'consumeSync') channel.consumeSync(note);
else await channel.consume(note);
console.log(JSON.stringify(receipts));
