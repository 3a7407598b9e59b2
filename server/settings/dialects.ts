export const DIALECT_SETTINGS = {};
