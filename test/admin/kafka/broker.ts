import { type ChildProcess, execFile, spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { connect } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { eventually } from '../../support/inbox.ts';
import { freePort } from '../../support/redis.ts';

const run = promisify(execFile);
const SMALL_JVM = ['-Xmx256m', '-XX:+UseSerialGC', '-XX:TieredStopAtLevel=1'];
export const LOGIN = { username: 'ringcast', password: 'a-password-for-tests' };

/** One real Kafka broker on loopback, with a plain port and one that wants TLS and SCRAM. */
export class Broker {
  plain = '';
  secure = '';
  readonly #folder = mkdtempSync(join(tmpdir(), 'ringcast-kafka-'));
  readonly #properties = join(this.#folder, 'server.properties');
  #classPath = '';
  #child: ChildProcess | undefined;

  /** Has Maven fetch the jars, and formats the storage. `keyStore` is a PEM file with a key and its certificate. */
  async prepare(keyStore: string): Promise<void> {
    const [pom, list] = [fileURLToPath(new URL('pom.xml', import.meta.url)), join(this.#folder, 'classpath')];
    await run('mvn', ['-q', '-B', '-f', pom, 'dependency:build-classpath', `-Dmdep.outputFile=${list}`]);
    this.#classPath = readFileSync(list, 'utf8');
    const address = async () => `127.0.0.1:${await freePort()}`;
    [this.plain, this.secure] = [await address(), await address()];
    writeFileSync(this.#properties, this.#configuration(await address(), keyStore));
    const user = `SCRAM-SHA-512=[name=${LOGIN.username},password=${LOGIN.password}]`;
    const format = ['format', '-t', 'cmluZ2Nhc3QtdGVzdC0wMQ', '-c', this.#properties, '--add-scram', user];
    await run('java', [...SMALL_JVM, '-cp', this.#classPath, 'kafka.tools.StorageTool', ...format]);
  }

  async start(): Promise<void> {
    this.#child = spawn('java', [...SMALL_JVM, '-cp', this.#classPath, 'kafka.Kafka', this.#properties], {
      stdio: 'ignore',
    });
    await eventually(() => {
      if (this.#child!.exitCode !== null) throw new Error('The broker did not start');
      const probe = connect(Number(this.plain.split(':')[1]), '127.0.0.1');
      return once(probe, 'connect').then(
        () => probe.destroy(),
        () => undefined,
      );
    }, 90_000);
  }

  async kill(): Promise<void> {
    if (this.#child?.kill('SIGKILL')) await once(this.#child, 'exit');
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await this.kill();
    rmSync(this.#folder, { recursive: true, force: true });
  }

  #configuration(controller: string, keyStore: string): string {
    const listeners = `PLAINTEXT://${this.plain},SASL_SSL://${this.secure}`;
    return `
      process.roles=broker,controller
      node.id=1
      controller.quorum.voters=1@${controller}
      controller.listener.names=CONTROLLER
      listeners=${listeners},CONTROLLER://${controller}
      advertised.listeners=${listeners}
      listener.security.protocol.map=PLAINTEXT:PLAINTEXT,SASL_SSL:SASL_SSL,CONTROLLER:PLAINTEXT
      sasl.enabled.mechanisms=SCRAM-SHA-512
      listener.name.sasl_ssl.scram-sha-512.sasl.jaas.config=org.apache.kafka.common.security.scram.ScramLoginModule required;
      ssl.keystore.type=PEM
      ssl.keystore.location=${keyStore}
      log.dirs=${join(this.#folder, 'data')}
      num.partitions=3
      offsets.topic.num.partitions=1
      offsets.topic.replication.factor=1
      group.initial.rebalance.delay.ms=0
      log.cleaner.dedupe.buffer.size=2097152
      broker.session.timeout.ms=2000
      broker.heartbeat.interval.ms=500
    `;
  }
}
