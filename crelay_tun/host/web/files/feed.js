// The connection to the daemon: one line of JSON for each update (see feed.py).

const RETRY_MS = 2000;
const GRACE_MS = 3000; // beyond the time within which the daemon has promised its next line
const FIRST_MS = 15000; // for the first line

export class Feed {
  #take;
  #fail;
  #connection = null;
  #timer = 0;

  constructor(take, fail) {
    this.#take = take;
    this.#fail = fail;
  }

  close() {
    clearTimeout(this.#timer);
    this.#connection?.abort();
    this.#connection = null;
  }

  async open(query) {
    this.close();
    const connection = (this.#connection = new AbortController());
    const expect = (ms) => {
      clearTimeout(this.#timer);
      this.#timer = setTimeout(() => connection.abort(), ms);
    };
    let why = "No answer from the node. Trying again.";
    try {
      expect(FIRST_MS);
      // Another site's script cannot send this header.
      const reply = await fetch(`live?${query}`, { headers: { "Crelay-Page": "1" }, signal: connection.signal });
      if (reply.ok) {
        let within = 0;
        for await (const line of lines(reply.body)) {
          const update = JSON.parse(line);
          within = update.within ?? within;
          expect(1000 * within + GRACE_MS);
          this.#take(update);
        }
      } else {
        why = await reply.text();
      }
    } catch (error) {
      if (!connection.signal.aborted) console.warn(error);
    }
    if (this.#connection !== connection) return;
    this.close();
    this.#fail(why);
    this.#timer = setTimeout(() => this.open(query), RETRY_MS);
  }
}

async function* lines(body) {
  const reader = body.getReader(), decoder = new TextDecoder();
  let rest = "";
  for (let part = await reader.read(); !part.done; part = await reader.read()) {
    const whole = (rest + decoder.decode(part.value, { stream: true })).split("\n");
    rest = whole.pop();
    yield* whole;
  }
}
