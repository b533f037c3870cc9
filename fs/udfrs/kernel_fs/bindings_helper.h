/* SPDX-License-Identifier: GPL-2.0 */
/*
 * The headers that the kernel's own bindings do not reach.
 *
 * Sorted alphabetically.
 */

#include <linux/blkdev.h>
#include <linux/buffer_head.h>
#include <linux/cdrom.h>
#include <linux/crc-itu-t.h>
#include <linux/exportfs.h>
#include <linux/falloc.h>
#include <linux/fileattr.h>
#include <linux/filelock.h>
#include <linux/folio_batch.h>
#include <linux/fs_context.h>
#include <linux/fs_parser.h>
#include <linux/highuid.h>
#include <linux/iomap.h>
#include <linux/memcontrol.h>
#include <linux/nls.h>
#include <linux/posix_acl.h>
#include <linux/posix_acl_xattr.h>
#include <linux/sort.h>
#include <linux/statfs.h>
#include <linux/writeback.h>

/* bindgen cannot evaluate macros that hold a cast or a call. */
#ifdef __BINDGEN__
const blk_mode_t FS_CONST_HELPER_BLK_OPEN_CLAIM_FOR_WRITING = sb_open_mode(0) | BLK_OPEN_NDELAY;
const fmode_t FS_CONST_HELPER_FMODE_CAN_ODIRECT = FMODE_CAN_ODIRECT;
const gfp_t FS_CONST_HELPER_GFP_BUFFER = GFP_NOFS | __GFP_MOVABLE | __GFP_NOFAIL;
const gfp_t FS_CONST_HELPER_GFP_NOFS = GFP_NOFS;
const gfp_t FS_CONST_HELPER_GFP_NOIO = GFP_NOIO;
const int FS_CONST_HELPER_IOCB_DIRECT = IOCB_DIRECT;
const loff_t FS_CONST_HELPER_MAX_LFS_FILESIZE = MAX_LFS_FILESIZE;
const blk_opf_t FS_CONST_HELPER_REQ_META = REQ_META;
const blk_opf_t FS_CONST_HELPER_REQ_SYNC = REQ_SYNC;
const unsigned long FS_CONST_HELPER_SB_ACTIVE = SB_ACTIVE;
const unsigned long FS_CONST_HELPER_SB_NOSEC = SB_NOSEC;
const unsigned long FS_CONST_HELPER_SB_POSIXACL = SB_POSIXACL;
const unsigned long FS_CONST_HELPER_SB_RDONLY = SB_RDONLY;
const unsigned long FS_CONST_HELPER_SB_SILENT = SB_SILENT;
const vm_fault_t FS_CONST_HELPER_VM_FAULT_NOPAGE = VM_FAULT_NOPAGE;
const vm_fault_t FS_CONST_HELPER_VM_FAULT_SIGBUS = VM_FAULT_SIGBUS;
#endif
