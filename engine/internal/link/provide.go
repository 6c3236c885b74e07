package link

import (
	"fmt"
	"sync"
)

// Opener makes a layer for the CPUs that the program has named, if any.
type Opener func(cpus []int, owner Owner) (Layer, error)

var provided struct {
	sync.Mutex
	count  int
	byName map[string]Opener
}

// Provide returns a name, impossible for a real interface, under which one engine
// can be opened on a layer other than AF_XDP. That keeps the seam out of the
// engine's public API.
func Provide(open Opener) (name string) {
	provided.Lock()
	defer provided.Unlock()
	if provided.count++; provided.byName == nil {
		provided.byName = map[string]Opener{}
	}
	name = fmt.Sprint("provided:", provided.count)
	provided.byName[name] = open
	return name
}

// Provided returns, once, what Provide was given for a name, and otherwise nil.
func Provided(name string) Opener {
	provided.Lock()
	defer provided.Unlock()
	open := provided.byName[name]
	delete(provided.byName, name)
	return open
}
