import { Command, InvalidArgumentError, Option } from 'commander';
import { runChaos } from './run.ts';
import { STAGES } from './stages.ts';

function count(text: string): number {
  if (/^[1-9]\d{0,8}$/.test(text)) return Number(text);
  throw new InvalidArgumentError('Expected a whole number from 1.');
}

const shapes = Object.keys(STAGES) as (keyof typeof STAGES)[];
const { seed, rounds, redis } = new Command('npm run chaos --')
  .description('Breaks three hosts and their Redis, and checks what the clients saw.')
  .option('--seed <n>', 'decides the faults and their order', count, 1 + Math.floor(Math.random() * 1e6))
  .option('--rounds <n>', 'how often each fault strikes', count, 2)
  .addOption(new Option('--redis <shape...>').choices(shapes).default(shapes))
  .parse()
  .opts<{ seed: number; rounds: number; redis: typeof shapes }>();

// Exiting, rather than being killed, stops the servers that were started.
for (const signal of ['SIGINT', 'SIGTERM']) process.once(signal, () => process.exit(1));

for (const shape of redis) {
  console.log(`${shape}, seed ${seed}`);
  const { schedule, counts, problems } = await runChaos(shape, seed, rounds);
  console.log(`  ${schedule.join('; ')}`);
  console.log(
    `  ${Object.entries(counts)
      .map(([name, value]) => `${name} ${value}`)
      .join(', ')}`,
  );
  for (const problem of problems.slice(0, 20)) console.log(`  ${problem}`);
  console.log(
    problems.length === 0
      ? '  No unannounced loss, no repeat, one order, and every piped answer whole.'
      : `  ${problems.length} problems.`,
  );
  if (problems.length > 0) process.exitCode = 1;
}
