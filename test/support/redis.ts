export { RedisCluster } from './redis-cluster.ts';
export { RedisSentinels } from './redis-sentinels.ts';
export { freePort, needsRedis, TestRedis } from './redis-server.ts';
