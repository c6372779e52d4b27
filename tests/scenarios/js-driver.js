// The JavaScript SDK's side of `driver.js`.
import { existsSync, readFileSync, renameSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { createInterface } from "node:readline";
import { connect } from "seqgate";
import { contentId, createPublisher, windowId } from "seqgate/publisher";
import WebSocket from "ws";

const say = (news) => console.log(JSON.stringify(news));
const describe = ({ code, message }) => ({ code, message });

const subscriptions = new Map();
const tokenRequests = [];
let client, producer, release;

async function askForToken() {
  say({ news: "tokenWanted" });
  const token = await new Promise((resolve) => tokenRequests.push(resolve));
  if (!token) throw new Error("the app's backend is down");
  return token;
}

function fileStorage(directory) {
  const path = (key) => join(directory, encodeURIComponent(key));
  return {
    getItem: (key) => (existsSync(path(key)) ? readFileSync(path(key), "utf8") : null),
    setItem(key, value) {
      writeFileSync(`${path(key)}.new`, value);
      renameSync(`${path(key)}.new`, path(key));
    },
  };
}

function subscribe({ name, channel, lastSeq, window, hints, snapshot, holdAt }) {
  const tell = (news, fields) => say({ news, name, ...fields });
  const options = {
    ...{ channel, lastSeq, window, hints },
    onSubscribed: ({ seq }) => tell("started", { since: seq }),
    onGap: ({ from, to }) => tell("gap", { from, to }),
    onReset: () => tell("reset"),
    onSnapshot: snapshot && (({ asOf, payload }) => tell("snapshot", { asOf, payload: JSON.stringify(payload) })),
    onError: (error) => error.retryable || tell("failed", { error: describe(error) }),
  };
  const subscription = client.subscribe(options, async ({ seq, id, entityId, payload }) => {
    tell("event", { seq, id, entityId: entityId ?? null, payload: JSON.stringify(payload) ?? null });
    if (seq === holdAt) await new Promise((resolve) => (release = resolve));
  });
  subscriptions.set(name, subscription);
  return subscription;
}

async function event({ id, ...fields }) {
  if (id?.content) return { ...fields, id: await contentId(fields.channel, fields.type, fields.payload) };
  return { ...fields, id: id?.key ? windowId(id.key, id.seconds, new Date(id.atMillis)) : id };
}

const events = (command) => Promise.all(command.events.map(event));
const results = (published) => published.map(({ seq, id, duplicate }) => ({ seq, id, duplicate }));
const publisher = ({ url, apiKey, retry }) => createPublisher({ url, token: apiKey, retries: retry === false ? 0 : 20 });

const commands = {
  token: ({ token }) => tokenRequests.shift()(token),
  connect({ url, token = askForToken, clientId, storeDir }) {
    client = connect({ url, token, clientId, WebSocket, storage: storeDir ? fileStorage(storeDir) : null });
    client.on("state", ({ state, transport }) => say({ news: "state", state: transport === "poll" ? "polling" : state }));
    client.on("read", ({ read, unread }) => say({ news: "read", read, unread }));
    client.on("error", (error) => {
      say({ news: "trouble", error: describe(error) });
      // Where the Rust SDK ends its streams, this one waits for `reconnect()`.
      if (client.state !== "unauthorized") return;
      for (const name of subscriptions.keys()) say({ news: "failed", name, error: describe(error) });
    });
  },
  subscribe: (command) => void subscribe(command),
  subscribeTwice(command) {
    subscribe({ name: "first", ...command.first }).unsubscribe();
    subscribe(command);
  },
  unsubscribe: ({ name }) => subscriptions.get(name).unsubscribe(),
  release: () => release(),
  close: () => client.close(),
  async inbox({ action, channel, seqs, seq, before, unreadOnly }) {
    const query = (fields) => new URLSearchParams(Object.entries({ channel, ...fields }).filter(([, value]) => value));
    if (action === "count") return (await client.request(`/notifications/count?${query()}`)).unread;
    if (action === "readUpTo") return (await client.request("/notifications/read", { channel, upTo: seq })).unread;
    if (action !== "list") return (await client.request(`/notifications/${action}`, { channel, seqs })).unread;
    const page = await client.request(`/notifications?${query({ order: "desc", limit: 3, before, unread: unreadOnly })}`);
    return { items: page.notifications.map((item) => [item.seq, item.readAt !== null]), nextBefore: page.nextBefore };
  },
  publish: async (command) => results([await publisher(command).publish((await events(command))[0])]),
  publishBatch: async (command) => results(await publisher(command).publishBatch(await events(command))),
  async openProducer(command) {
    producer = await publisher(command).producer(command.name);
    return { epoch: producer.epoch, checkpoint: producer.checkpoint };
  },
  commit: async (command) => results(await producer.send(await events(command), command.checkpoint)),
  putSnapshot: async ({ channel, seq, payload, ...rest }) => (await publisher(rest).putSnapshot({ channel, seq, payload })).stored,
  receipt: (command) => publisher(command).receipt(command.channel, command.id),
};

createInterface({ input: process.stdin })
  .on("close", () => process.exit())
  .on("line", async (line) => {
    const command = JSON.parse(line);
    try {
      say({ answer: command.call, result: await commands[command.op](command) });
    } catch (error) {
      say({ answer: command.call, error: describe(error) });
    }
  });
