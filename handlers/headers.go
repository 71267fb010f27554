package handlers

import (
	"net/http"
	"strings"
)

// Every response shares these slices; net/http does not change them.
var (
	noStore     = []string{"no-store"}
	noSniff     = []string{"nosniff"}
	crossOrigin = []string{"cross-origin"}
	anyValue    = []string{"*"}
)

// setCommonHeaders lets any origin in, which is safe because credentials are never ambient:
// there are no cookies, so a page must hold a key itself.
func setCommonHeaders(h http.Header, r *http.Request) {
	h["Cache-Control"] = noStore
	h["X-Content-Type-Options"] = noSniff
	h["Cross-Origin-Resource-Policy"] = crossOrigin
	if _, fromBrowser := r.Header["Origin"]; fromBrowser {
		h["Access-Control-Allow-Origin"] = anyValue
		h["Access-Control-Expose-Headers"] = anyValue
	}
}

func answerPreflight(w http.ResponseWriter, r *http.Request, methods string) {
	// A wildcard would not cover Authorization, so the browser's own list is sent back.
	allowed := append([]string{"Authorization", "Content-Type", "If-None-Match"}, r.Header.Values("Access-Control-Request-Headers")...)
	h := w.Header()
	h["Access-Control-Allow-Origin"] = anyValue
	h.Set("Access-Control-Allow-Methods", methods)
	h.Set("Access-Control-Allow-Headers", strings.Join(allowed, ", "))
	h.Set("Access-Control-Max-Age", "7200")
	w.WriteHeader(http.StatusNoContent)
}
