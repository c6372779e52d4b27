import { join } from "node:path";
import { shared, tempDir } from "./cleanup.js";
import { findProgram, runOk } from "./process.js";

/**
 * A new private CA, and a certificate from it for 127.0.0.1 and localhost.
 * @returns {Promise<{ ca: string, cert: string, key: string }>} paths of PEM files
 */
export async function makeCertificates() {
  const dir = tempDir("tls");
  const [ca, caKey, cert, key] = ["ca.pem", "ca.key", "server.pem", "server.key"].map((name) => join(dir, name));
  const issue = (...args) =>
    runOk(findProgram("openssl"), [..."req -x509 -nodes -days 2 -newkey ec -pkeyopt ec_paramgen_curve:P-256".split(" "), ...args]);
  await issue("-subj", "/CN=seqgate test CA", "-keyout", caKey, "-out", ca);
  await issue(
    ...["-subj", "/CN=localhost", "-keyout", key, "-out", cert, "-CA", ca, "-CAkey", caKey],
    ...["-addext", "subjectAltName=IP:127.0.0.1,DNS:localhost", "-addext", "basicConstraints=critical,CA:FALSE"],
  );
  return { ca, cert, key };
}

/** The certificates that this file's TLS servers use. */
export const certificates = shared(makeCertificates);
