// A subscriber to the dispatch view that reconnects, and knows when it knows nothing.
//
//     node subscriber.mjs HOST PORT FILE
//
// It needs Node 18 or later, and no package. It keeps its picture in FILE: put your own screen in
// the place of `show`. docs/how-to/subscribe.md explains each step.

import { randomBytes } from "node:crypto";
import { renameSync, writeFileSync } from "node:fs";
import { connect } from "node:net";

const [host, port, file] = process.argv.slice(2);
const APPLICATION = "COUNTY-EMS";
const TAG = "CAD";
const START = "\x0b";
const END = "\x1c\r";
const ESCAPES = { F: "|", S: "^", T: "&", R: "~", E: "\\" };

/** A hospital or a count that is not in the picture is unknown. */
function show(picture) {
  writeFileSync(`${file}.tmp`, JSON.stringify(Object.fromEntries(picture ?? [])));
  renameSync(`${file}.tmp`, file);
}

function send(link, kind, ...segments) {
  const now = `${new Date().toISOString().replace(/\D/g, "").slice(0, 14)}+0000`;
  const id = randomBytes(10).toString("hex");
  const msh = `MSH|^~\\&|${APPLICATION}||||${now}||${kind}|${id}|P|2.8`;
  link.write(START + [msh, ...segments, ""].join("\r") + END);
}

function unescape(text) {
  return text.replace(/\\([FSTRE])\\/g, (_, letter) => ESCAPES[letter]);
}

function milliseconds(time) {
  const form = /^(\d{4})(\d\d)(\d\d)(\d\d)(\d\d)(\d\d)([+-]\d\d)(\d\d)$/;
  return Date.parse(time.replace(form, "$1-$2-$3T$4:$5:$6$7:$8"));
}

function hospitals(segments) {
  const found = new Map();
  let columns = [];
  let beds = new Map();
  for (const [name, ...fields] of segments) {
    if (name === "RDF") {
      columns = fields[1].split("~").map((column) => column.split("^")[0]);
    } else if (name === "RDT" && fields[0] === "Service") {
      const count = fields[columns.indexOf("bedCapacity-availableCount")];
      // Empty is unknown, not 0.
      if (count) {
        const code = unescape(fields[columns.indexOf("Code")]);
        beds.set(code, (beds.get(code) ?? 0) + Math.max(Number(count), 0));
      }
    } else if (name === "ZST") {
      // It ends the rows of one hospital.
      found.set(unescape(fields[0]), { ambulances: fields[1], beds: Object.fromEntries(beds) });
      beds = new Map();
    }
  }
  return found;
}

/** Serves one connection, and starts the next when that one ends. */
function follow() {
  const link = connect(Number(port), host).setEncoding("utf8");
  let picture = null; // It is null until a FULL has come whole.
  let gathered = new Map();
  let received = "";
  let pause = 1000;
  let deadline;

  function expectWithin(time) {
    clearTimeout(deadline);
    deadline = setTimeout(() => link.destroy(new Error("the next message is late")), time);
  }

  function take(segments) {
    const first = (name) => segments.find((fields) => fields[0] === name);
    const [msh, err, zsb] = ["MSH", "ERR", "ZSB"].map(first);
    if (err?.[4] === "E") {
      pause = 60_000;
      throw new Error(`no subscription: ${unescape(err[8])}`);
    }
    if (err) console.error(`warning: ${unescape(err[8])}`);
    if (!zsb) return; // It is an ACK.
    // Both times are the broker's, so our own clock need not be right.
    expectWithin(milliseconds(zsb[2]) - milliseconds(msh[6]));
    const news = hospitals(segments);
    for (const [id, hospital] of news) picture?.set(id, hospital);
    if (zsb[1] === "FAILING") {
      picture = null;
    } else if (zsb[1] === "FULL") {
      const [total, here, toCome] = first("QAK").slice(4, 7).map(Number);
      if (here + toCome === total) gathered = new Map();
      for (const [id, hospital] of news) gathered.set(id, hospital);
      if (toCome === 0) picture = gathered;
    }
    show(picture);
    send(link, "ACK^Z09^ACK", `MSA|AA|${msh[9]}`);
  }

  link.on("data", (text) => {
    const frames = (received + text).split(END);
    received = frames.pop();
    try {
      for (const frame of frames) {
        const lines = frame.slice(frame.indexOf(START) + 1).split("\r");
        take(lines.map((line) => line.split("|")));
      }
    } catch (error) {
      link.destroy(error);
    }
  });
  link.on("error", (error) => console.error(`every status is unknown: ${error.message}`));
  link.on("close", () => {
    clearTimeout(deadline);
    show(null);
    setTimeout(follow, pause);
  });
  expectWithin(60_000);
  const query = `QPD|Z08^HAVE 2.0 Subscription^HL70471|${TAG}||||||DISPATCH`;
  send(link, "QSB^Z08^QSB_Q16", query, "RCP|I");
}

process.on("exit", () => show(null));
for (const signal of ["SIGINT", "SIGTERM"]) process.on(signal, () => process.exit());
show(null);
follow();
