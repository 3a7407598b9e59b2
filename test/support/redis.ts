export { RedisCluster } from './redis-cluster.ts';
export { RedisSentinels } from './redis-sentinels.ts';
export { freePort } from '../../bench/servers/launch.ts';
export { needsRedis, TestRedis } from './redis-server.ts';
