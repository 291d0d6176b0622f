package gitrepo

import "golang.org/x/sys/windows"

// sameDevice is true because git knows no mount points on Windows.
func sameDevice(_, _ string) bool { return true }

func ownedByAnother(path string) bool {
	security, err := windows.GetNamedSecurityInfo(path, windows.SE_FILE_OBJECT, windows.OWNER_SECURITY_INFORMATION)
	if err != nil {
		return true
	}
	owner, _, ownerErr := security.Owner()
	me, err := windows.GetCurrentProcessToken().GetTokenUser()
	return err != nil || ownerErr != nil || owner == nil || !owner.Equals(me.User.Sid)
}
