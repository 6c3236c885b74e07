package main

import (
	"math"
	"strconv"
	"sync"
)

// database is shared by the workers. A handler may take a lock that is held this briefly.
type database struct {
	mu     sync.Mutex
	values map[string]string
}

func newDatabase() *database { return &database{values: map[string]string{}} }

func (db *database) get(key []byte) (string, bool) {
	db.mu.Lock()
	defer db.mu.Unlock()
	value, ok := db.values[string(key)]
	return value, ok
}

func (db *database) set(key, value []byte) {
	k, v := string(key), string(value) // copies, since a message is valid only during its call
	db.mu.Lock()
	defer db.mu.Unlock()
	db.values[k] = v
}

func (db *database) delete(keys [][]byte) (deleted int) {
	db.mu.Lock()
	defer db.mu.Unlock()
	before := len(db.values)
	for _, key := range keys {
		delete(db.values, string(key))
	}
	return before - len(db.values)
}

func (db *database) increment(key []byte) (n int64, ok bool) {
	db.mu.Lock()
	defer db.mu.Unlock()
	if value, exists := db.values[string(key)]; exists {
		var err error
		if n, err = strconv.ParseInt(value, 10, 64); err != nil || n == math.MaxInt64 {
			return 0, false
		}
	}
	db.values[string(key)] = strconv.FormatInt(n+1, 10)
	return n + 1, true
}
