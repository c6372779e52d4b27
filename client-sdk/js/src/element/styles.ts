/** Each `--seqgate-*` variable is the page's to set. The defaults follow the page's `color-scheme`. */
export const STYLES = `
:host {
  --own-accent: var(--seqgate-accent, light-dark(#1d4ed8, #93b4ff));
  --own-background: var(--seqgate-background, light-dark(#ffffff, #1c1f26));
  --own-text: var(--seqgate-text, light-dark(#16181d, #eceef2));
  --own-muted: var(--seqgate-muted, light-dark(#5b6270, #a3aab8));
  --own-border: var(--seqgate-border, light-dark(#dcdfe5, #383d49));
  --own-radius: var(--seqgate-radius, 10px);
  position: relative;
  display: inline-block;
}
:host([hidden]), [hidden] { display: none !important; }
* { box-sizing: border-box; }
button { font: inherit; color: inherit; background: none; border: 0; padding: 0; cursor: pointer; }
:focus-visible { outline: 2px solid var(--own-accent); outline-offset: -2px; }

.bell { position: relative; display: grid; place-items: center; width: 44px; height: 44px; border-radius: var(--own-radius); }
.bell:hover, .bell[aria-expanded="true"] { background: color-mix(in srgb, currentColor 10%, transparent); }
.bell svg { width: 24px; height: 24px; fill: none; stroke: currentColor; stroke-width: 1.8; stroke-linecap: round; stroke-linejoin: round; }
.badge {
  position: absolute; top: 0; inset-inline-end: 2px; min-width: 18px; padding: 0 5px; border-radius: 9px;
  font-size: 11px; font-weight: 700; line-height: 18px;
  background: var(--seqgate-badge, #d0202e); color: var(--seqgate-badge-text, #ffffff);
}

.panel {
  position: absolute; top: calc(100% + 6px); right: 0; z-index: 1000; display: flex; flex-direction: column;
  width: min(var(--seqgate-width, 380px), 100vw - 16px); max-height: min(520px, 100vh - 80px); overflow: hidden;
  font-size: 14px; font-weight: 400; line-height: 1.4; text-align: start; color: var(--own-text); background: var(--own-background);
  border: 1px solid var(--own-border); border-radius: var(--own-radius); box-shadow: 0 10px 30px rgb(0 0 0 / 0.18); outline: 0;
}
header { display: flex; align-items: center; justify-content: space-between; padding-block: 6px; padding-inline: 16px 8px; border-bottom: 1px solid var(--own-border); }
h2 { margin: 0; font-size: 15px; }
.all, .more { padding: 8px; border-radius: 6px; color: var(--own-accent); }
.all[aria-disabled="true"] { color: var(--own-muted); cursor: default; }
.more { width: 100%; padding: 12px; border-top: 1px solid var(--own-border); border-radius: 0; }
.scroll { overflow-y: auto; overscroll-behavior: contain; }
.note { margin: 0; padding: 28px 16px; text-align: center; color: var(--own-muted); }
.problem { margin: 0; padding: 8px 16px; border-bottom: 1px solid var(--own-border); color: light-dark(#b3101d, #ff9aa2); }

ul { margin: 0; padding: 0; list-style: none; }
li { position: relative; display: flex; }
li + li { border-top: 1px solid var(--own-border); }
li:hover { background: color-mix(in srgb, var(--own-text) 5%, transparent); }
.item { flex: 1; min-width: 0; display: grid; gap: 2px; padding-block: 10px; padding-inline: 16px 0; text-align: start; }
.title, .body { overflow: hidden; overflow-wrap: anywhere; display: -webkit-box; -webkit-box-orient: vertical; -webkit-line-clamp: 2; }
.unread .title { font-weight: 650; }
.body, time { color: var(--own-muted); }
time { font-size: 12px; }
.toggle { flex: none; display: grid; place-items: center; width: 44px; }
.toggle::before { content: ""; width: 10px; height: 10px; box-sizing: border-box; border: 1.5px solid var(--own-muted); border-radius: 50%; }
.unread .toggle::before { border: 5px solid var(--own-accent); }

.spoken { position: absolute; width: 1px; height: 1px; overflow: hidden; clip-path: inset(50%); white-space: nowrap; }
`;
