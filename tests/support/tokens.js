import { SignJWT } from "jose";

/** What `startGateway` passes as `--api-key` and `--jwt-secret`. */
export const API_KEY = "test-api-key-0123456789abcdef";
export const JWT_SECRET = "test-jwt-secret-0123456789abcdef0123456789";

export const nowSeconds = () => Math.floor(Date.now() / 1000);

/**
 * A JWT for the user `sub`, good for an hour.
 * @param {string | number | undefined} sub
 * @param {object} [claims] such as `channels`, `publish` or `exp`; `undefined` leaves a claim out
 * @param {{ key?: string | import("node:crypto").KeyObject, alg?: string, kid?: string }} [signer]
 */
export function token(sub, claims = {}, { key = JWT_SECRET, alg = "HS256", kid } = {}) {
  return new SignJWT({ sub, iat: nowSeconds(), exp: nowSeconds() + 3600, ...claims })
    .setProtectedHeader({ alg, kid })
    .sign(typeof key === "string" ? Buffer.from(key) : key);
}
