// Runs a snippet as the module of a page on another origin than the gateway's.
import { launchBrowser, shared, startHttpServer, until } from "../support/index.js";

const browser = shared(launchBrowser);

/** The page has the two functions that snippets leave to the app. Returns a wait for the first `count` lines that it logs. */
export async function inPage(code, token) {
  const html = `<!doctype html><script>
    const logged = [];
    console.log = (...values) => logged.push(values.join(" "));
    const show = (event) => console.log(event.seq, event.type), fetchToken = async () => ${JSON.stringify(token)};
  </script><script type="module">${code}</script>`;
  const site = await startHttpServer((_, response) => response.setHeader("content-type", "text/html").end(html));
  const page = await (await browser()).newPage();
  await page.goto(site.url);
  return (count) => until(() => page.evaluate(`logged.length >= ${count} && logged`), { what: `${count} lines from the page` });
}
