import { randomInt } from "node:crypto";
import { createSocket } from "node:dgram";
import { once } from "node:events";
import { createServer } from "node:net";

/**
 * A loopback port that stays ours while its server restarts. It lies below the range used for
 * outgoing connections, and holding its UDP twin keeps other test processes off it.
 */
export async function freePort() {
  for (let attempt = 1; ; attempt++) {
    const port = randomInt(15_000, 32_000);
    const claim = createSocket("udp4");
    try {
      await once(claim.bind(port, "127.0.0.1"), "listening");
      const probe = createServer();
      await once(probe.listen(port, "127.0.0.1"), "listening");
      await once(probe.close(), "close");
      claim.unref();
      return port;
    } catch (error) {
      claim.close();
      if (error.code !== "EADDRINUSE" || attempt === 100) throw error;
    }
  }
}
