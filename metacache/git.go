package metacache

import (
	"path/filepath"

	"github.com/larder/larder/internal/errs"
	"github.com/larder/larder/metacache/internal/gitrepo"
)

// GitDir returns $GIT_DIR/cache as an absolute path, for [Options.DirFunc]. It
// finds the repository as git does, from the environment or else upward from
// the working directory. A linked worktree has a $GIT_DIR of its own.
//
// GitDir and [GitHistory] read the repository's files themselves. They run git
// only where those leave a doubt: for a repository that another user owns, that
// keeps its refs in reftables, or that has replace refs, for example.
func GitDir() (string, error) {
	repo, err := gitrepo.Find()
	if err != nil {
		return "", errs.Wrap("metacache", "GitDir", "", err)
	}
	return filepath.Join(repo.Dir, "cache"), nil
}

// GitHistory is a [Validity] for facts about commits and their ancestors. Its
// token covers all that can give a commit other parents: the repository's
// grafts, its replace refs and whether they are in force, and its shallow
// boundary. New commits, branches and repacking leave it alone.
func GitHistory() (Token, error) {
	token, err := gitHistory()
	return token, errs.Wrap("metacache", "GitHistory", "", err)
}

func gitHistory() (Token, error) {
	repo, err := gitrepo.Find()
	if err != nil {
		return Token{}, err
	}
	files, err := repo.HistoryFiles()
	if err != nil {
		return Token{}, err
	}
	parts := []string{"git history"}
	for _, path := range files {
		digest, err := fileDigest(path)
		if err != nil {
			return Token{}, errs.Wrap("git", "read", path, err)
		}
		parts = append(parts, digest)
	}
	replacements, err := repo.Replacements()
	if err != nil {
		return Token{}, err
	}
	return TokenOf(append(parts, replacements...)...), nil
}
