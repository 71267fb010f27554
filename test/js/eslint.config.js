// `make lint` runs ESLint from the repository's root, which the patterns start from.
import js from "@eslint/js";
import globals from "globals";

const markupSinks = ["innerHTML", "outerHTML", "insertAdjacentHTML"].map((property) => ({ property, message: "Build nodes with dom.js." }));

export default [
  js.configs.recommended,
  { rules: { eqeqeq: "error", "no-var": "error", "prefer-const": "error" } },
  { files: ["test/js/**/*.js"], languageOptions: { globals: globals.node } },
  { files: ["handlers/console/**/*.js", "test/js/console/*.js", "test/js/event_source.test.js"], languageOptions: { globals: globals.browser } },
  { files: ["handlers/console/**/*.js"], rules: { "no-restricted-properties": ["error", ...markupSinks] } },
];
