// Compiled against the packed SDK by package.test.js, and never run.
import { type Client, SeqgateError, connect } from "seqgate";
import "seqgate/element";
import { createInbox } from "seqgate/inbox";
import { createPublisher } from "seqgate/publisher";
import { useInbox, useSubscription } from "seqgate/react";
import { connectShared } from "seqgate/tabs";

interface Events {
  paid: { total: number };
  shipped: { carrier: string };
}

const options = { url: "http://127.0.0.1", token: async () => "token" };
const client: Client<Events> = connect<Events>({ ...options, storage: localStorage, WebSocket });

client.subscribe((event) => (event.type === "paid" ? event.payload.total.toFixed() : event.payload.carrier.trim()));
// @ts-expect-error: only a payment has a total
client.subscribe({ channel: "orders" }, (event) => event.payload.total);
// @ts-expect-error: a hint has no payload
client.subscribe({ hints: true }, (hint) => hint.payload);
client.on("error", (error) => error instanceof SeqgateError && error.code.trim());
// @ts-expect-error: there is no such state
client.on("state", ({ state }) => state === "online");
connectShared(options).subscribe((event) => event.type.trim());

createInbox(client).subscribe(({ items }) => items.map((item) => item.type === "paid" && item.payload.total));
document.createElement("seqgate-inbox").client = client;

export function useCarriers() {
  useSubscription(client, {}, (event) => event.type === "shipped" && event.payload.carrier);
  return useInbox(client).items.map((item) => item.type === "shipped" && item.payload.carrier);
}

void createPublisher(options).publish({ channel: "orders", type: "anything" });
void createPublisher<Events>(options).publish({ channel: "orders", type: "paid", payload: { total: 1 } });
// @ts-expect-error: a payment needs its payload
void createPublisher<Events>(options).publish({ channel: "orders", type: "paid" });
