export const PRODUCTION_SETTINGS = {};
