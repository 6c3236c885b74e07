package status

import (
	"bytes"
	"crypto/sha256"
	_ "embed"
	"encoding/base64"
	"html/template"
	"net/http"
	"strconv"
	"sync"
)

var (
	//go:embed page.html
	pageSource string
	//go:embed page.css
	style string
)

var pageTemplate = sync.OnceValue(func() *template.Template {
	return template.Must(template.New("page").Funcs(template.FuncMap{
		"style": func() template.CSS { return template.CSS(style) },
	}).Parse(pageSource))
})

// policy allows the page's own style and its filter, and nothing else.
func policy() string {
	sum := sha256.Sum256([]byte(style))
	return "default-src 'none'; style-src 'sha256-" + base64.StdEncoding.EncodeToString(sum[:]) +
		"'; form-action 'self'; base-uri 'none'; frame-ancestors 'none'"
}

// Page returns the handler of the web page. It calls report for one request at a
// time, so that a crowd of them cannot keep the workers busy.
func Page(host string, report func() *Report) http.Handler {
	turn, policy := make(chan struct{}, 1), policy()
	render := func(out *bytes.Buffer, r *http.Request) error {
		select {
		case turn <- struct{}{}:
			defer func() { <-turn }()
			return pageTemplate().Execute(out, viewOf(host, report(), r.URL.Query()))
		case <-r.Context().Done():
			return r.Context().Err()
		}
	}
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		var body bytes.Buffer
		if err := render(&body, r); err != nil {
			http.Error(w, err.Error(), http.StatusInternalServerError)
			return
		}
		h := w.Header()
		h.Set("Content-Type", "text/html; charset=utf-8")
		h.Set("Content-Length", strconv.Itoa(body.Len()))
		h.Set("Content-Security-Policy", policy)
		h.Set("X-Content-Type-Options", "nosniff")
		h.Set("Referrer-Policy", "no-referrer")
		h.Set("Cache-Control", "no-store")
		_, _ = body.WriteTo(w) // the browser has gone
	})
}
