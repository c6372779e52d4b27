// A loopback TCP proxy that fails the way networks do.
import { once } from "node:events";
import { connect, createServer } from "node:net";
import { onCleanup } from "./cleanup.js";
import { freePort } from "./ports.js";

class Proxy {
  /** Open connections: `{ client, server, silent }`. */
  links = new Set();
  /** How many connections were accepted in all. */
  accepted = 0;
  /**
   * Sees each chunk before it is passed on, and drops it by returning false.
   * @type {((chunk: Buffer, direction: "up" | "down", link: { cut(): void }) => boolean | void) | undefined}
   */
  filter;
  /** @type {"open" | "stalled" | "silent" | "refusing"} */
  #state = "open";

  constructor(port, targetPort) {
    this.port = port;
    this.url = `http://127.0.0.1:${port}`;
    /** Where new connections go. It may be changed, as a load balancer would. */
    this.targetPort = targetPort;
  }

  accept(client) {
    if (this.#state === "refusing") return client.resetAndDestroy();
    this.accepted++;
    const server = connect({ port: this.targetPort, host: "127.0.0.1", noDelay: true });
    const cut = () => {
      this.links.delete(link);
      client.destroy();
      server.destroy();
    };
    const link = { client, server, cut, silent: this.#state === "silent" };
    this.links.add(link);
    this.#forward(link, client, server, "up");
    this.#forward(link, server, client, "down");
  }

  #forward(link, from, to, direction) {
    from.on("data", (chunk) => {
      if (link.silent || this.filter?.(chunk, direction, link) === false) return;
      if (!to.write(chunk)) from.pause();
    });
    to.on("drain", () => this.#state !== "stalled" && from.resume());
    // An error is followed by a close.
    from.on("error", () => {});
    from.on("close", () => {
      if (!link.silent) to.end(() => link.cut());
      if (to.destroyed) link.cut();
    });
    if (this.#state === "stalled") from.pause();
  }

  /** Closes the open connections. New ones work. */
  cut() {
    this.links.forEach((link) => link.cut());
  }

  /** Closes the open connections and resets new ones, until `restore`. */
  refuse() {
    this.#state = "refusing";
    this.cut();
  }

  /** Holds back all bytes, losing none, until `restore`. */
  stall() {
    this.#state = "stalled";
    this.links.forEach(({ client, server }) => [client.pause(), server.pause()]);
  }

  /** The open connections lose every byte from now on, and neither end sees a close. New ones work. */
  silence() {
    this.links.forEach((link) => (link.silent = true));
  }

  /** Like `silence`, and so are all connections made before `restore`. */
  blackhole() {
    this.#state = "silent";
    this.silence();
  }

  /** Ends `refuse`, `stall` and `blackhole`. Silenced connections stay silent. */
  restore() {
    this.#state = "open";
    this.links.forEach(({ client, server }) => [client.resume(), server.resume()]);
  }
}

/** A proxy to a loopback port. It has `port`, and `url` for when the target speaks HTTP. */
export async function startProxy(targetPort) {
  const proxy = new Proxy(await freePort(), targetPort);
  const listener = createServer({ noDelay: true }, (client) => proxy.accept(client));
  await once(listener.listen(proxy.port, "127.0.0.1"), "listening");
  onCleanup(() => {
    listener.close();
    proxy.cut();
  });
  return proxy;
}
