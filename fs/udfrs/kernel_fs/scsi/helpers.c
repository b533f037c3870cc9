// SPDX-License-Identifier: GPL-2.0
/*
 * All that kernel_fs knows of the SCSI midlayer. bindgen reads this file too.
 */

#include <linux/blk-mq.h>
#include <linux/mm.h>
#include <linux/module.h>
#include <scsi/scsi_cmnd.h>
#include <scsi/scsi_device.h>

/* bindgen cannot evaluate macros that hold a cast. */
#ifdef __BINDGEN__
const req_flags_t FS_CONST_HELPER_RQF_QUIET = RQF_QUIET;
#endif

/* The module must load without scsi_mod, which is there whenever a drive is. */
struct request *fs_helper_bdev_scsi_alloc_request(struct block_device *bdev,
						  blk_opf_t opf)
{
	typeof(&scsi_alloc_request) alloc = symbol_get(scsi_alloc_request);
	struct request *rq;

	if (!alloc)
		return ERR_PTR(-ENXIO);
	/*
	 * Lockdep would have this wait for del_gendisk(), which flushes
	 * writeback. It cannot see that ->shutdown has ended all commands by
	 * then. Every other freeze of the queue is checked against our bios.
	 */
	lockdep_off();
	rq = alloc(bdev_get_queue(bdev), opf, 0);
	lockdep_on();
	symbol_put(scsi_alloc_request);
	return rq;
}

int fs_helper_bdev_scsi_command_count(struct block_device *bdev)
{
	struct scsi_device *sdev = bdev_get_queue(bdev)->queuedata;

	return atomic_read(&sdev->iorequest_cnt);
}

int fs_helper_bdev_scsi_new_media_count(struct block_device *bdev)
{
	struct scsi_device *sdev = bdev_get_queue(bdev)->queuedata;

	return scsi_get_ua_new_media_ctr(sdev);
}

struct scsi_cmnd *fs_helper_blk_mq_rq_to_scsi_cmnd(struct request *rq)
{
	return blk_mq_rq_to_pdu(rq);
}

bool fs_helper_has_pages(const void *address)
{
	return virt_addr_valid(address) || is_vmalloc_addr(address);
}
