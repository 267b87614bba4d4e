/** A process of its own, which sends images in one way for a while, and prints its peak resident memory in MiB. */
import { imageOf, piscinaContender, type Way } from '../harness/piscina.js';

const [way, ms] = process.argv.slice(2);
const contender = piscinaContender(way as Way, imageOf(2 ** 22), { tasks: 8, inBands: true, result: 'number' });
await contender.trial(Number(ms));
console.log(process.resourceUsage().maxRSS / 1024);
await contender.close();
