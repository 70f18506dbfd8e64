
// What the reader has chosen is kept in the address. So Back, a reload and a copied link all show the same.
const choices = () => new URLSearchParams(location.hash.slice(1));

// Calls `show` with the choice of this name, now and whenever it changes. Returns the function that changes it.
function choice(name, initial, show) {
  const restore = () => show(choices().get(name) ?? initial);
  addEventListener("hashchange", restore);
  restore();
  return (value) => {
    show(value);
    const all = choices();
    all.set(name, value);
    history.replaceState(null, "", `#${all}`);
  };
}

// The browser's own restoring of inputs is off, since it fires no event.
function control(id, initial, show) {
  const input = fill(byId(id), { autocomplete: "off" }, []);
  const choose = choice(id, initial, (value) => {
    if (input.value !== value) input.value = value;
    show(input.value);
  });
  input.addEventListener("input", () => choose(input.value));
}

// A test of names for a typed word. It is as strict as it can be and still find one of `known`: the whole name, then
// whole parts of it, then any text. So machine-16 does not find machine-1600, and "mach" finds both.
function matcher(word, known) {
  const text = word.replace(/[\\^$.*+?()[\]{}|]/g, "\\$&");
  const patterns = [`(^|/)${text}(/|$)`, `(^|[^a-z0-9])${text}($|[^a-z0-9])`, text].map((each) => new RegExp(each, "i"));
  const pattern = patterns.find((each) => known.some((name) => each.test(name))) ?? patterns.at(-1);
  return (name) => name !== undefined && pattern.test(name);
}

const wordsOf = (query) => query.toLowerCase().split(/\s+/).filter(Boolean);
const nodeNames = facts.fleet.map((node) => node.name);
const podNames = facts.fleet.flatMap((node) => node.pods.map(([name]) => name));
