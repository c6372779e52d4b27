import assert from "node:assert/strict";
import { readFileSync } from "node:fs";

/** The most resident memory that a gateway has had since its start, in MiB. */
export function peakMemory(gateway) {
  return readFileSync(`/proc/${gateway.pid}/status`, "utf8").match(/VmHWM:\s+(\d+) kB/)[1] / 1024;
}

/**
 * Runs `body`, killing the gateway and failing if it ever holds more than `capMiB`.
 * It watches resident memory, because an rlimit would count address space that the allocator only reserves.
 */
export async function underMemoryCap(gateway, capMiB, body) {
  let peak = 0;
  const watch = () => {
    if (peak > capMiB || gateway.child.exit) return;
    peak = peakMemory(gateway);
    if (peak > capMiB) gateway.child.signal("SIGKILL");
  };
  const timer = setInterval(watch, 50);
  try {
    return await body();
  } finally {
    clearInterval(timer);
    watch();
    assert.ok(peak <= capMiB, `the gateway held ${Math.round(peak)} MiB, over the cap of ${capMiB} MiB`);
  }
}
