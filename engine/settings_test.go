package engine

import (
	"os"
	"reflect"
	"strings"
	"testing"
)

func TestAliasesListTheirFields(t *testing.T) {
	source, err := os.ReadFile("settings.go")
	if err != nil {
		t.Fatal(err)
	}
	for _, alias := range []reflect.Type{reflect.TypeFor[Limits](), reflect.TypeFor[Options](), reflect.TypeFor[KeepAlive]()} {
		comment, _, _ := strings.Cut(string(source), "\ntype "+alias.Name()+" =")
		comment = comment[strings.LastIndex(comment, "\n\n"):]
		for field := range alias.Fields() {
			if field.IsExported() && !strings.Contains(comment, "//\t"+field.Name+" ") {
				t.Errorf("the comment of %s in settings.go lacks the field %s", alias.Name(), field.Name)
			}
		}
	}
}
