// A disk that a test can fill: a small tmpfs where mounting is allowed, else a limit on the size of files.
import { spawnSync } from "node:child_process";
import { readFileSync } from "node:fs";
import { onCleanup, onExit, tempDir } from "./cleanup.js";
import { findProgram, run, runOk } from "./process.js";

/**
 * `dir` is on the disk. `confine(pid)` comes before filling it, and `enlarge(pid)` makes room again;
 * `pid` is the process that writes there, itself or through its children.
 */
export async function smallDisk(mebibytes) {
  const dir = tempDir("disk");
  const mounted = await run("mount", ["-t", "tmpfs", "-o", `size=${mebibytes}m,mode=755`, "tmpfs", dir]);
  if (mounted.code !== 0) {
    return { dir, confine: (pid) => limitFiles(pid, mebibytes * 2 ** 20), enlarge: (pid) => limitFiles(pid, "unlimited") };
  }
  const unmount = () => spawnSync("umount", ["--lazy", dir]);
  onCleanup(unmount);
  onExit(unmount);
  return { dir, confine: async () => {}, enlarge: () => runOk("mount", ["-o", `remount,size=${mebibytes * 8}m`, dir]) };
}

async function limitFiles(pid, size) {
  const status = readFileSync(`/proc/${pid}/status`, "utf8");
  const owner = { uid: Number(status.match(/^Uid:\s+(\d+)/m)[1]), gid: Number(status.match(/^Gid:\s+(\d+)/m)[1]), cwd: "/" };
  const args = (target) => ["--pid", target, `--fsize=${size}:`];
  await runOk(findProgram("prlimit"), args(pid), owner);
  const children = readFileSync(`/proc/${pid}/task/${pid}/children`, "utf8").match(/\d+/g) ?? [];
  // A child may have ended meanwhile.
  for (const child of children) await run(findProgram("prlimit"), args(child), owner);
}
