export const REDIS_SETTINGS = {};
