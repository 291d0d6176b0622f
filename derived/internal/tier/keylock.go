package tier

import "sync"

// keyLocks has a mutex for every key. The zero value is ready.
type keyLocks struct {
	mu   sync.Mutex
	held map[string]chan struct{} // closed on unlock
}

func (k *keyLocks) lock(key string) (unlock func()) {
	for {
		unlock, other := k.acquire(key)
		if other == nil {
			return unlock
		}
		<-other
	}
}

func (k *keyLocks) tryLock(key string) (unlock func(), ok bool) {
	unlock, other := k.acquire(key)
	return unlock, other == nil
}

// acquire locks key, or returns a channel that its holder will close.
func (k *keyLocks) acquire(key string) (unlock func(), other <-chan struct{}) {
	k.mu.Lock()
	defer k.mu.Unlock()
	if other := k.held[key]; other != nil {
		return nil, other
	}
	if k.held == nil {
		k.held = make(map[string]chan struct{})
	}
	mine := make(chan struct{})
	k.held[key] = mine
	return func() {
		k.mu.Lock()
		defer k.mu.Unlock()
		delete(k.held, key)
		close(mine)
	}, nil
}
