// Reads the parts of a Markdown file that the tests check: code blocks, headings and links.
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { REPO_ROOT } from "../support/index.js";

const FENCE = /^```(\w*)[^\n]*\n(.*?)^```$/gms;

export const readPage = (page) => readFileSync(join(REPO_ROOT, page), "utf8");

const prose = (text) => text.replace(FENCE, "");

const headings = (text) => [...prose(text).matchAll(/^#+ (.+)$/gm)].map(([, heading]) => heading);

/** @returns {{ heading: string, language: string, code: string }[]} */
export function snippets(page) {
  const text = readPage(page);
  return [...text.matchAll(FENCE)].map(({ 1: language, 2: code, index }) => ({ heading: headings(text.slice(0, index)).at(-1), language, code }));
}

/** The fragments that GitHub gives a page's headings. */
export function anchors(page) {
  const slugs = headings(readPage(page)).map((heading) => heading.toLowerCase().replace(/[^\p{L}\p{N} _-]/gu, "").replaceAll(" ", "-"));
  return slugs.map((slug, place) => {
    const earlier = slugs.slice(0, place).filter((other) => other === slug).length;
    return earlier > 0 ? `${slug}-${earlier}` : slug;
  });
}

/** The targets of links and images that have no scheme. */
export function relativeLinks(page) {
  const text = prose(readPage(page)).replace(/`[^`\n]*`/g, "");
  const links = text.matchAll(/\]\(([^)\s]+)[^)]*\)|^\[[^\]]+\]: +(\S+)|\b(?:src|srcset|href)="([^"]+)"/gm);
  return [...links].map((match) => match.slice(1).find(Boolean)).filter((target) => !/^[a-z]+:/.test(target));
}
