export const ADMIN_SETTINGS = {};
