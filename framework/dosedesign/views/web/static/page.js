// Sends each edit to the server, and shows its state. All text goes in as text.
const PAUSE_MS = 60;
let waiting = null;
let edited = false;
let state = { status: "", mistakes: {}, derived: {} };

function send(element) {
  edited = true;
  const version = Number(element.closest("[data-version]")?.dataset.version);
  const value = element.type === "checkbox" ? (element.checked ? "on" : "") : element.value;
  Shiny.setInputValue("edit", { key: element.dataset.key, value, version }, { priority: "event" });
}

function flush() {
  if (waiting) {
    clearTimeout(waiting.timer);
    send(waiting.element);
  }
  waiting = null;
}

document.addEventListener("input", ({ target }) => {
  if (!target.matches("[data-live]")) return;
  if (waiting?.element === target) clearTimeout(waiting.timer);
  else flush();
  waiting = { element: target, timer: setTimeout(flush, PAUSE_MS) };
});

for (const [event, selector] of [
  ["change", "select[data-key], input[data-key]:not([data-live])"],
  ["click", "button[data-key]"],
]) {
  document.addEventListener(event, ({ target }) => {
    if (!target.matches(selector)) return;
    flush();
    send(target);
  });
}

// A parameter that the placebo mean or the largest effect sets shows its value, and is locked.
function showDerived(element) {
  const derived = Object.hasOwn(state.derived, element.dataset.key);
  if (derived && !element.disabled) element.dataset.typed = element.value;
  if (derived) element.value = state.derived[element.dataset.key];
  else if (element.disabled) element.value = element.dataset.typed;
  element.disabled = derived;
}

window.addEventListener("beforeunload", (event) => edited && event.preventDefault());

function show() {
  document.getElementById("status").textContent = state.status;
  const bar = document.getElementById("statusbar").classList;
  bar.toggle("shown", Boolean(state.status));
  bar.toggle("working", Boolean(state.working));
  bar.toggle("stopped", Boolean(state.stopped));
  document.getElementById("results").classList.toggle("stale", Boolean(state.stale));
  document.querySelectorAll(".beside").forEach((each) => each.remove());
  for (const element of document.querySelectorAll("[data-key]")) {
    showDerived(element);
    const wrong = Object.hasOwn(state.mistakes, element.dataset.key);
    element.classList.toggle("is-invalid", wrong);
    if (!wrong) continue;
    const note = document.createElement("p");
    note.className = "mistake beside";
    note.textContent = state.mistakes[element.dataset.key];
    (element.closest("label") ?? element).after(note);
  }
}

$(() => {
  Shiny.addCustomMessageHandler("state", (latest) => {
    state = latest;
    show();
  });
  // A new form has lost its marks, the keyboard's place, and what was being typed.
  let old = null;
  $("#form").on("shiny:value", () => (old = document.activeElement));
  new MutationObserver(() => {
    const fields = [...document.querySelectorAll("#form [data-key]")];
    const same = old?.dataset.key && fields.find((each) => each.dataset.key === old.dataset.key);
    if (same) same.focus({ preventScroll: true });
    if (same && old.type === "text") {
      if (old.value !== old.defaultValue && old.value !== same.value) {
        same.value = old.value;
        same.dispatchEvent(new Event("input", { bubbles: true }));
      }
      same.setSelectionRange(old.selectionStart, old.selectionEnd);
    }
    show();
  }).observe(document.getElementById("form"), { childList: true });
});
