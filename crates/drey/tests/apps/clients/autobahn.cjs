// Drives the WAMP route with Autobahn. Arguments: the server's URL, and the password of ada@example.com.
const assert = require("node:assert/strict");
const autobahn = require("autobahn");

const [url, password] = process.argv.slice(2);

function connect(ticket) {
  const auth = ticket ? { authmethods: ["ticket"], onchallenge: () => ticket } : {};
  const address = `${url.replace("http", "ws")}/api/_wamp`;
  const connection = new autobahn.Connection({ url: address, realm: "drey", max_retries: 0, ...auth });
  const closed = deferred();
  return new Promise((resolve, reject) => {
    connection.onopen = (session) => resolve({ session, closed: closed.promise });
    connection.onclose = (_, details) => {
      reject(details);
      closed.resolve();
      return true;
    };
    connection.open();
  });
}

function deferred() {
  const result = {};
  result.promise = new Promise((resolve) => {
    result.resolve = resolve;
  });
  return result;
}

async function collect(session, options, count) {
  const [events, done] = [[], deferred()];
  const hear = ([data], { event, id }) => events.push({ event, id, ...data }) === count && done.resolve(events);
  await session.subscribe("changes.notes", hear, options);
  return done;
}

async function main() {
  const body = JSON.stringify({ email: "ada@example.com", password });
  const { token } = await (await fetch(`${url}/auth/login`, { method: "POST", body: Buffer.from(body) })).json();
  await assert.rejects(connect("wrong"), { reason: "wamp.error.not_authorized" });
  const [{ session, closed }, { session: anonymous }] = [await connect(token), await connect()];
  const call = (name, named, by = session) => Promise.resolve(by.call(name, [], named));

  const filter = { n: { $gt: 0 } };
  const live = await collect(session, { filter }, 5);
  assert.equal((await call("db.notes.create", { doc: { _id: 1, n: 1, secret: "s3cret" } }))._rev, 1);
  assert.equal((await call("db.notes.update", { id: 1, rev: 1, patch: { $inc: { n: 1 } } })).n, 2);
  assert.equal((await call("db.notes.list", { filter, count: true })).total, 1);
  assert.equal((await call("db.notes.get", { id: 1 })).secret, undefined);
  assert.equal(await session.call("method.add", [{ a: 1, b: 2 }]), 3);
  for (const [name, named, error, by] of [
    ["db.notes.update", { id: 1, rev: 1, patch: {} }, "drey.error.conflict"],
    ["db.notes.get", { id: 1 }, "drey.error.not_found", anonymous],
    ["db.notes.create", { doc: {} }, "wamp.error.not_authorized", anonymous],
    ["db.notes.list", { filter: { secret: "s3cret" } }, "wamp.error.not_authorized"],
    ["method.add", { a: "one" }, "wamp.error.invalid_argument"],
    ["method.absent", {}, "wamp.error.no_such_procedure"],
  ]) {
    await assert.rejects(call(name, named, by), { error });
  }
  await assert.rejects(Promise.resolve(session.register("mine", () => 1)), { error: "wamp.error.not_authorized" });
  await call("db.notes.replace", { id: 1, doc: { n: 0 } });
  assert.equal(await call("db.notes.delete", { id: 1 }), null);
  await call("db.notes.create", { doc: { _id: 2, n: 1 } });

  const events = await live.promise;
  const names = (list) => list.map(({ event }) => event);
  assert.deepEqual(names(events), ["ready", "insert", "update", "leave", "insert"]);
  assert.ok(!JSON.stringify(events).includes("s3cret"));
  const resumed = await collect((await connect(token)).session, { filter, after: events[1].id }, 3);
  assert.deepEqual(names(await resumed.promise), ["update", "leave", "insert"]);

  await fetch(`${url}/auth/logout`, { method: "POST", headers: { authorization: `Bearer ${token}` } });
  await closed;
  console.log("done");
  process.exit(0);
}

setTimeout(() => assert.fail("no answer"), 120_000);
main();
