// Keeps a page current, sorts its tables and sends its forms. Every chart comes ready from the server.
"use strict";

const POLL_MS = 3000;
const one = (selector) => document.querySelector(selector);
let loadedAt = performance.now();
let sorting = null;

function span(seconds) {
  const units = [[172800, 86400, "days"], [7200, 3600, "h"], [120, 60, "min"], [-Infinity, 1, "s"]];
  const [, size, name] = units.find(([from]) => seconds >= from);
  return `${Math.max(Math.round(seconds / size), 0)} ${name}`;
}

// The age counts on from the server's figure, so a phone's wrong clock cannot hide stale data.
function showAge() {
  const { age, staleAfter } = one("main").dataset;
  if (!age) return;
  const seconds = Number(age) + (performance.now() - loadedAt) / 1000;
  for (const place of document.querySelectorAll(".age")) place.textContent = span(seconds);
  one("#stale").hidden = !(staleAfter && seconds > Number(staleAfter));
}

function showCycle({ measuring, next_cycle: next }) {
  const place = one("#cycle");
  if (!place) return;
  const stations = Object.entries(measuring);
  const total = (key) => stations.reduce((sum, [, station]) => sum + station[key], 0);
  const bar = place.querySelector("progress");
  bar.hidden = !stations.length;
  bar.value = total("done") / (total("planned") || 1);
  place.querySelector("span").textContent = stations.length
    ? `Measuring ${stations.slice(0, 3).map(([name, { point }]) => point || name).join(", ")}`
    : next ? `Next cycle at ${next.slice(11, 19)} UTC` : "No cycle is scheduled";
}

function sortTable() {
  const heading = sorting && one("table.sortable")?.tHead.rows[0].cells[sorting.column];
  if (!heading) return;
  for (const cell of heading.parentElement.cells) cell.removeAttribute("aria-sort");
  heading.setAttribute("aria-sort", sorting.way > 0 ? "ascending" : "descending");
  const body = heading.closest("table").tBodies[0];
  const { compare } = new Intl.Collator(undefined, { numeric: true });
  const isText = heading.classList.contains("words");
  const keyed = [...body.rows].map((row) => {
    const text = row.cells[sorting.column].textContent.trim();
    return { row, key: isText ? text : parseFloat(text.replace("−", "-")) };
  });
  const unknown = ({ key }) => Number(Number.isNaN(key));
  keyed.sort((a, b) => unknown(a) - unknown(b) || sorting.way * (isText ? compare(a.key, b.key) : a.key - b.key));
  body.append(...keyed.map(({ row }) => row));
}

function settle() {
  for (const input of document.querySelectorAll("input[name=by]")) input.defaultValue = localStorage.by ?? "";
  sortTable();
  showAge();
}

function commentFields() {
  const keyOf = ({ elements }) => JSON.stringify([elements.rule.value, elements.subject.value]);
  return [...document.querySelectorAll("input[name=comment]")].map((input) => [keyOf(input.form), input]);
}

async function reload() {
  const reply = await fetch(location.origin + location.pathname + location.search);
  if (!reply.ok) throw new Error(reply.statusText);
  const fresh = new DOMParser().parseFromString(await reply.text(), "text/html");
  const typed = new Map(commentFields().map(([key, input]) => [key, input.value]));
  for (const part of ["main", "header"]) one(part).replaceWith(fresh.querySelector(part));
  for (const [key, input] of commentFields()) input.value = typed.get(key) ?? "";
  document.title = fresh.title;
  loadedAt = performance.now();
  settle();
}

async function poll() {
  try {
    if (!document.hidden) {
      const reply = await fetch(`${location.origin}/api/pulse`, { signal: AbortSignal.timeout(20000) });
      const pulse = await reply.json();
      const isTyping = document.activeElement.matches("input, select");
      if (pulse.revision !== one("main").dataset.revision && !isTyping) await reload();
      showCycle(pulse);
      one("#offline").hidden = true;
    }
  } catch {
    one("#offline").hidden = false;
  }
  showAge();
  setTimeout(poll, POLL_MS);
}

document.addEventListener("click", ({ target }) => {
  const heading = target.closest("table.sortable th");
  if (!heading) return;
  const first = heading.classList.contains("words") ? 1 : -1;
  sorting = { column: heading.cellIndex, way: sorting?.column === heading.cellIndex ? -sorting.way : first };
  sortTable();
});

document.addEventListener("submit", async (event) => {
  const action = event.submitter?.dataset.post;
  if (!action) return;
  event.preventDefault();
  const fields = Object.fromEntries(new FormData(event.target, event.submitter));
  const output = event.target.querySelector("output");
  if (fields.by) localStorage.by = fields.by;
  try {
    const headers = { "Content-Type": "application/json" };
    const reply = await fetch(location.origin + action, { method: "POST", headers, body: JSON.stringify(fields) });
    if (reply.ok) {
      event.target.reset();
      await reload();
    } else output.textContent = (await reply.json()).error;
  } catch {
    output.textContent = "The box did not answer. Nothing was changed; try again.";
  }
});

settle();
poll();
